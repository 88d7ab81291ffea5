# @package _global_
# train.py: the shipped OAMP-Net2 for UMa, 10 layers.
defaults:
  - override /model: oampnet
  - override /training: backprop
training:
  generated_drops: null
  snr_db: [13, 19]
  backprop: {steps: 2000, lr: 0.02, loss: mse}
  validate_every: 200
  val_channels: 3000
  val_points: 3

# @package _global_
# train.py: the shipped MMNet-iid for UMa, 10 layers.
defaults:
  - override /model: mmnet_iid
  - override /training: backprop
training:
  generated_drops: null
  snr_db: [13, 19]
  backprop: {steps: 4000, lr: 0.1, loss: mse}
  validate_every: 200
  val_channels: 3000
  val_points: 3

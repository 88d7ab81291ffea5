# @package _global_
# train.py: the shipped MMNet-iid for UMa.
defaults:
  - override /model: mmnet_iid
  - override /training: backprop
model: {layers: 50, theta1: {init: 0.25}}
training:
  snr_db: [13, 19]
  backprop: {steps: 1000, lr: 0.03, loss: mse}
  validate_every: 200
  val_channels: 3000
  val_points: 3

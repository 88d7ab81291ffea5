# @package _global_
# train.py: the shipped soft APSM with few layers and one stage, for any system.
defaults:
  - override /model: apsm_soft
  - override /mix: robust
model: {layers: 4, switch: 0}
training:
  snr_db: [8, 13]
  backprop: {steps: 14400, lr: 0.025, shortfall_weight: 0.75}
  validate_every: 7200
  val_channels: 9600
  val_points: 3
test: {snr_db: [8, 10, 12]}

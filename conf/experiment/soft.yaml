# @package _global_
# train.py: the shipped soft APSM, for any system.
defaults:
  - override /model: apsm_soft
  - override /mix: robust
training:
  snr_db: [8, 13]
  backprop: {steps: 12000, lr: 0.018, shortfall_weight: 1.5}
  validate_every: 1200
  val_channels: 9600
  val_points: 3
test: {snr_db: [8, 10, 12]}

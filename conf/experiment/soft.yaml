# @package _global_
# train.py: the shipped soft APSM, for any system.
defaults:
  - override /model: apsm_soft
  - override /mix: robust
training:
  snr_db: [8, 13]
  backprop: {steps: 8600, lr: 0.018, shortfall_weight: 1.5}
  validate_every: 860
  val_channels: 8600
  val_points: 3
test: {snr_db: [8, 10, 12]}

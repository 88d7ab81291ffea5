# @package _global_
# train.py: the shipped APSM-plus for UMa, 50 layers.
defaults:
  - override /model: apsm_plus
training:
  generated_drops: null
  snr_db: [13, 19]
  smoothed: {steps: 1000}
  soft: {snr_db: [10, 18]}
  validate_every: 100
  val_channels: 3000
  val_points: 3

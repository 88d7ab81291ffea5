# @package _global_
# train.py: the shipped guided search, for any system.
defaults:
  - override /model: apsm_guided
  - override /mix: crowded
training:
  snr_db: [7, 13]
  backprop: {steps: 1620}
  soft: {channels: 125000}
  validate_every: 1620
  val_points: 2
test: {snr_db: [8, 10, 12]}

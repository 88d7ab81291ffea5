# @package _global_
# train.py: the shipped APSM-plus for UMa that stops early, with no inverse.
defaults:
  - override /model: apsm_stop
  - override /training: smoothed
training:
  generated_drops: null
  snr_db: [13, 17]
  smoothed: {steps: 800, channels: 48, pairs: 10}
  soft: {channels: 4000, snr_db: [9, 16]}
  validate_every: 100
  val_channels: 1500
  val_points: 3
  layer_cost: 1.5

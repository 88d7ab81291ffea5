# @package _global_
# train.py: the shipped APSM-plus for UMa, 5 cycles of 200 layers.
defaults:
  - override /model: apsm_plus
  - override /training: smoothed
model: {layers: 1000, cycles: 5}
training:
  generated_drops: null
  snr_db: [13, 17]
  smoothed: {steps: 600, channels: 64, pairs: 10}
  soft: {snr_db: [9, 16]}
  validate_every: 100
  val_channels: 1500
  val_points: 3

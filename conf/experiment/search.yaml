# @package _global_
# train.py: the shipped search detector, for any system.
defaults:
  - override /model: apsm_search
  - override /training: smoothed
  - override /mix: wide
training:
  generated_drops: null
  snr_db: [11.5, 14]
  vectors: 8
  smoothed: {steps: 1320, channels: 96, pairs: 8, lr: 0.03, snr_weight: 0.5}
  soft: {channels: 10000, snr_db: [7, 15]}
  validate_every: 110
  val_channels: 11000
  val_points: 2
  layer_cost: 0.08
test: {snr_db: [12, 14]}

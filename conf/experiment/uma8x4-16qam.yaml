# @package _global_
# train.py: the shipped APSM-plus for the 8 x 4 array. It factorises each channel once.
defaults:
  - override /model: apsm_plus
  - override /training: smoothed
data: {rows: 8, columns: 4, train_drops: 1000}
model: {layers: 600, cycles: 4, metric: gram}
training:
  generated_drops: null
  snr_db: [17, 21]
  smoothed: {steps: 400, channels: 64, pairs: 10}
  soft: {snr_db: [14, 21]}
  validate_every: 100
  val_channels: 1500
  val_points: 3
test: {snr_db: [18, 22]}

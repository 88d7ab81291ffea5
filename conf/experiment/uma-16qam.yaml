# @package _global_
# train.py: the shipped Algorithm 1 for UMa, 100 layers.
model: {layers: 100}
training:
  generated_drops: null
  snr_db: [14, 19]
  smoothed: {steps: 1200}
  soft: {snr_db: [11, 19]}
  validate_every: 100
  val_channels: 3000
  val_points: 3

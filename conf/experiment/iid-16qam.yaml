# @package _global_
# train.py: the shipped Algorithm 1 for iid channels, 20 layers.
defaults:
  - override /data: iid
model: {layers: 20, mu: {init: 1.2}, tau: {init: 0.05}, rho: {init: 0.6}}
training:
  snr_db: [8, 10]
  backprop: {lr: 0.03}
  smoothed: {steps: 2000, lr: 0.04, sigma: 0.08}
  validate_every: 100
  val_channels: 3000
  val_points: 3
test: {snr_db: [9]}

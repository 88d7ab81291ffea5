# @package _global_
# train.py: the shipped Algorithm 1 for iid channels, 20 layers.
defaults:
  - override /data: iid
model:
  layers: 20
  mu: {init: 1.2, knots: 20, alternate: false}
  beta: {knots: 20, alternate: false}
  tau: {init: 0.05, knots: 20, alternate: false}
  rho: {init: 0.6, knots: 20, alternate: false}
training:
  snr_db: [8.5, 9.5]
  backprop: {lr: 0.03}
  smoothed: {steps: 3500, lr: 0.03, sigma: 0.05}
  validate_every: 250
  val_channels: 3000
  val_points: 3
test: {snr_db: [9]}

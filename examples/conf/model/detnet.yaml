# @package _global_
# examples/detnet.py, run from the root of the checkout.
model:
  _target_: examples.detnet.DetNet
  layers: 12
  users: ${data.users}
  width: 64
  delta: {init: 0.5, learn: layer} # length of the gradient step
  variance: {init: 4, learn: frozen} # of the error, in noise variances; the calibration refines it

training:
  vectors: 4
  backprop: {steps: 2000, channels: 128, lr: 0.005, loss: examples.detnet.weighted_mse, every_layer: true}
  smoothed: {steps: 0}
  validate_every: 250

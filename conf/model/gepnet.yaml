# @package _global_
# GEPNet: EP with a graph network. Its time grows with the square of the users; 8 suit a CPU.
model:
  _target_: unfold.detectors.learned.gepnet.GepNet
  layers: 10
  damping: {init: 0.7, learn: layer} # the share of the old natural parameters that is kept
  sharpness: {init: 0.8, learn: layer} # gain of EP's own logits
  bfloat16: false # for the messages, in training; faster on processors that have the type

training:
  vectors: 1
  backprop:
    steps: 2000
    channels: 32
    lr: 0.005
    loss: unfold.detectors.learned.gepnet.cross_entropy
    clip_norm: 0.3
  smoothed: {steps: 0}
  soft: {channels: 0} # its logits are trained, and need no calibration
  validate_every: 500
  val_points: 3

test: {vectors: 1, min_vectors: 10000, max_vectors: 30000}

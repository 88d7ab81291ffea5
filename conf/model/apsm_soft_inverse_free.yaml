# @package _global_
# The soft APSM with no inverse. apsm_soft.yaml describes the keys.
defaults: [apsm_soft, _self_]
model:
  layers: 32
  metric: diagonal
  signal_clip: 3 # these layers are chaotic on some channels; training/two_stage.yaml describes the cut
  mu: {init: 0.6}
  beta: {init: 0.9}
  tau: {init: 1}
  rho: {init: 0.01}
  delta: {init: 0.1}
  omega: {init: 1} # with much less, the iterates fall to zero
  share: {growth: 1.1}
training:
  backprop: {steps: 800, lr: 0.015}

# @package _global_
# The soft APSM with no inverse. apsm_soft.yaml describes the keys.
defaults: [apsm_soft, _self_]
model:
  layers: 32
  metric: diagonal
  mu: {init: 0.37} # from one, the layers diverge
  beta: {init: 1}
  delta: {init: 0.4}
  omega: {init: 0}
  share: {growth: 1.1}
training:
  backprop: {steps: 800, lr: 0.02}

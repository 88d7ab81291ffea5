# @package _global_
# The soft APSM with no inverse. apsm_soft.yaml describes the keys.
defaults: [apsm_soft, _self_]
model:
  layers: 32
  metric: diagonal
  # Past an edge, these layers are chaotic and training does not find its way back. The cut of the
  # backward signal, the fixed damping and frequent validation keep a run on the near side.
  signal_clip: 3 # cut a vector's backward signal to this many mean norms
  mu: {init: 0.6}
  beta: {init: 0.9}
  tau: {init: 1}
  rho: {init: 0.01}
  delta: {init: 0.15, learn: frozen}
  omega: {init: 1} # with much less, the iterates fall to zero
  share: {growth: 1.1}
training:
  backprop: {steps: 600, lr: 0.01}
  validate_every: 50

# @package _global_
# The soft APSM, for coded links. It serves any size and modulation, and is trained on its LLRs.
model:
  _target_: unfold.detectors.apsm.soft.detector.ApsmSoft
  layers: 12
  metric: gram # gram factorises three times for each channel; diagonal never does
  switch: 3 # with gram, the layers from this one on use the second stage's diagonal loading
  backend: auto # training always uses torch; this is for validation and the closing table

  # apsm_l1.yaml describes the keys of a sequence.
  mu: {init: 1, growth: 1, learn: layer} # relaxation, in (0, 2)
  beta: {init: 1.5, growth: 1, learn: layer} # weight of the perturbation
  tau: {init: 1.6, growth: 1, learn: layer} # its width, in error variances
  rho: {init: 0.03, growth: 1, learn: layer} # residual that counts as zero, in noise variances
  delta: {init: 0.3, growth: 1, learn: layer} # damping of the means
  epsilon: {init: 0.3, growth: 1, learn: layer} # damping of the variances
  omega: {init: 0.25, growth: 1, learn: layer} # weight of the Onsager term
  phi: {init: 1, growth: 1, learn: layer} # gain of the noise in the error variance
  share: {init: 1, growth: 1.2, learn: layer} # weight of the iterate in the output

training:
  generated_drops: null
  vectors: 8
  backprop: {steps: 1500, channels: 32, lr: 0.03, loss: bce, clip_norm: 0.3}
  smoothed: {steps: 0}
  validate_every: 100
  val_channels: 1000

test: {snr_db: auto, vectors: 8, min_vectors: 40000, max_vectors: 40000, detail_vectors: 40000}

# @package _global_
# The guided search, for coded links. It serves any size and modulation.
model:
  _target_: unfold.detectors.guided.detector.ApsmGuided
  layers: 6
  paths: 16 # of the search; unfold.load and guided@n choose another number
  paths_of_few: 32 # with three or four users; up to four, the layers are skipped
  backend: auto # training always uses torch; this is for validation and the closing table

  # apsm_soft.yaml describes these.
  mu: {init: 1, growth: 1, learn: layer}
  beta: {init: 1.5, growth: 1, learn: layer}
  tau: {init: 1.6, growth: 1, learn: layer}
  rho: {init: 0.03, growth: 1, learn: layer}
  delta: {init: 0.3, growth: 1, learn: layer}
  epsilon: {init: 0.3, growth: 1, learn: layer}
  omega: {init: 0.25, growth: 1, learn: layer}
  phi: {init: 1, growth: 1, learn: layer}
  share: {init: 1, growth: 1.3, learn: layer}

training:
  vectors: 4
  backprop: {steps: 600, channels: 40, lr: 0.03, loss: unfold.detectors.guided.loss.survival, clip_norm: 0.3}
  smoothed: {steps: 0}
  soft: {channels: 10000} # the readout; each 25 stand for 2,000 bits of one system
  judge: information # for the curves; the checkpoint is chosen by the loss
  validate_every: 100
  val_channels: 1000

test: {snr_db: auto, vectors: 8, min_vectors: 40000, max_vectors: 40000, detail_vectors: 40000}

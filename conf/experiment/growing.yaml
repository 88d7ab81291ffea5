# @package _global_
# train.py: layer by layer against end to end, as a sweep. growing=frozen runs one variant.
defaults:
  - _self_
  - /growing: frozen
model: {layers: 50}
training:
  snr_db: [12, 20] # as the main job finds them; other channels need auto
  backprop: {steps: 2000}
  soft: {channels: 0} # the comparison needs no LLRs
  validate_every: 100
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      growing: end_to_end,frozen,unfrozen
      training.smoothed.steps: 0,500
      seed: 0,1,2

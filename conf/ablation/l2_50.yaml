# @package _global_
# The l2 perturbation, with 50 layers.
defaults:
  - override /model: apsm_l2

# @package _global_
# No perturbation, with 50 layers.
defaults:
  - override /model: apsm

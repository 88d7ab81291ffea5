# @package _global_
# The l1 perturbation, with 50 layers.
model: {layers: 50}

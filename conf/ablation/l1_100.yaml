# @package _global_
# The l1 perturbation, with 100 layers.
model: {layers: 100}

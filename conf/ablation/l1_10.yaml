# @package _global_
# The l1 perturbation, with 10 layers.
model: {layers: 10}

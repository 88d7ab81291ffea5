# @package _global_
# The l1 perturbation, with 20 layers.
model: {layers: 20}

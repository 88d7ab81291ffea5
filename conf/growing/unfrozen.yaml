# @package _global_
# One layer is added at a time, and all layers so far learn.
training: {grow: {start: 1, by: 1, freeze: false}, backprop: {lr: 0.03}}

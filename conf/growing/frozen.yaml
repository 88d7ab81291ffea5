# @package _global_
# One layer is added at a time, and only that one learns.
training: {grow: {start: 1, by: 1, freeze: true}, backprop: {lr: 0.03}}

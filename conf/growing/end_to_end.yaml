# @package _global_
# All layers learn in every step.
model: {mu: {learn: layer}, beta: {learn: layer}, tau: {learn: layer}, rho: {learn: layer}}
training: {backprop: {lr: 0.003}}

# APSM with inertia, a taper, a step cap and a metric. apsm_l1.yaml describes the other keys.
defaults: [apsm_l1, _self_]
_target_: unfold.detectors.apsm.plus.ApsmPlus
layers: 50
metric: diagonal # identity, diagonal, or gram, which takes one factorisation for each channel
load: 0.12 # the gram metric is that of G + load * diag(G)
best_every: 1 # slice every so many iterates and return the best; 0 returns the last
mu: {init: 1.4, knots: 6}
beta: {knots: 6}
tau: {init: 0.02, knots: 6}
rho: {knots: 6}
gamma: {init: 0.9, growth: 1, learn: knots, knots: 6, alternate: true} # inertia, in [0, 1.25]
cap: {init: 0.4, growth: 1, learn: knots, knots: 6, alternate: true} # bound on the step length
taper: {init: 1.0, growth: 1, learn: knots, knots: 6, alternate: true} # width, in half minimum distances

# APSM-plus that stops on a plausible residual, with no inverse. apsm_search.yaml describes the keys.
_target_: unfold.detectors.search.stop.ApsmStop
layers: 50 # in one cycle, which repeats until the vector stops
max_layers: 2000
soft_layers: 50
backend: auto
mu: {init: 1.4, growth: 1, learn: knots, knots: 6, alternate: true}
beta: {init: 1.0, growth: 1, learn: knots, knots: 6, alternate: true}
tau: {init: 0.06, growth: 1, learn: knots, knots: 6, alternate: true} # bound of the perturbation, in half minimum distances
rho: {init: 0.3, growth: 1, learn: knots, knots: 6, alternate: true} # residual that counts as zero, in N noise variances
gamma: {init: 0.9, growth: 1, learn: knots, knots: 6, alternate: true}
cap: {init: 0.4, growth: 1, learn: knots, knots: 6, alternate: true}
taper: {init: 1.0, growth: 1, learn: knots, knots: 6, alternate: true}
offset: {init: -3, learn: layer} # of the threshold for stopping, in standard deviations of the residual
slope: {init: 1, learn: layer}

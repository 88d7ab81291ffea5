# The paper's Algorithm 1 with the l1 perturbation.
_target_: unfold.detectors.apsm.detector.Apsm
layers: 100 # iterations of the algorithm
cycles: 1 # the layers are this many repeats of one schedule; gradients are taken on one
perturbation: l1 # none, l1 or l2
rho_unit: noise # noise (multiples of N times the noise variance) or absolute
backend: auto # auto, native or torch

# A sequence starts at init * growth^n. learn is frozen, layer (a parameter for each), or knots:
# a line through that many points and, if alternate, a second one that changes sign every layer.
mu: {init: 1.8, growth: 1, learn: knots, knots: 8, alternate: true} # relaxation, in (0, 2)
beta: {init: 1.0, growth: 1, learn: knots, knots: 8, alternate: true} # weight of the perturbation
tau: {init: 0.01, growth: 1, learn: knots, knots: 8, alternate: true} # its bound in each entry
rho: {init: 0.3, growth: 1, learn: knots, knots: 8, alternate: true} # residual that counts as zero

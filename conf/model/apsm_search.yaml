# The search detector. It factorises once for each channel, and serves any size and modulation.
_target_: unfold.detectors.search.detector.ApsmSearch
layers: 8 # in one cycle, which repeats until the vector stops
max_layers: 1000 # for one vector
soft_layers: 8 # the fewest for LLRs
restarts: 128 # the most rounds of 16 branches, one before each cycle; 0 leaves the layers alone
backend: auto

# apsm_l1.yaml and apsm_plus.yaml describe these.
mu: {init: 1.4, growth: 1, learn: knots, knots: 3, alternate: true}
beta: {init: 2.0, growth: 1, learn: knots, knots: 3, alternate: true}
tau: {init: 0.06, growth: 1, learn: knots, knots: 3, alternate: true} # bound of the perturbation, in half minimum distances
rho: {init: 0.15, growth: 1, learn: knots, knots: 3, alternate: true} # residual that counts as zero, in expected costs
gamma: {init: 1.0, growth: 1, learn: knots, knots: 3, alternate: true}
cap: {init: 1.5, growth: 1, learn: knots, knots: 3, alternate: true}
taper: {init: 1.0, growth: 1, learn: knots, knots: 3, alternate: true}

# One value each. A plain number, or learn: frozen, keeps it fixed.
load: {init: 6, learn: layer} # of the metric, in noise variances over squared half distances
gate: {init: -4, learn: layer} # SIC's decision stands if the log odds against it are below this
offset: {init: -8, learn: layer} # layer n stops if they are below offset + slope * ln(1 + n)
slope: {init: 2, learn: layer} # how fast that threshold rises
tail: {init: 0.2, learn: layer} # how fast a wrong branch is expected to lose

# OAMP-Net2. It starts as OAMP.
_target_: unfold.detectors.learned.oampnet.OampNet
layers: 10
gamma: {init: 1, learn: layer} # length of the linear step
theta: {init: 1, learn: layer} # that length, as the variance estimate sees it
phi: {init: 1, learn: layer} # gain of the denoiser
xi: {init: 0, learn: layer} # share of its input that is taken out again

# MMNet-iid.
_target_: unfold.detectors.learned.mmnet_iid.MmnetIid
layers: 10
theta1: {init: 0.5, learn: layer} # length of the linear step
theta2: {init: 1, learn: layer} # gain of the variance estimate

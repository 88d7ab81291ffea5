# Your own channels: .npy, .npz, .mat, HDF5 or .pt. See docs/data.md.
defaults: [_link, _self_]
_target_: unfold.channels.files.source.Files
path: ??? # one file, or a quoted glob
key: null # the variable, or [real, imaginary]; null finds it
axes: null # as [drop, subcarrier, antenna, user]; null works them out from the two sizes below
antennas: null # null is what the axes give, or 64 without them
users: null # null is what the axes give, or 16 without them
val_fraction: 0.1 # of the drops; the first train, the next validate, the last test
test_fraction: 0.2 # 1 evaluates on the whole file

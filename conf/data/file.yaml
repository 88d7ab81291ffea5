# Your own channels: .npy, .npz, .mat, HDF5, Octave text or .pt. See docs/reference/channels.md.
defaults: [_link, _self_]
_target_: unfold.channels.files.source.Files
path: ??? # one file, or a quoted glob
key: null # the variable, a field as ch.H, or [real, imaginary]; null finds it
axes: null # as [drop, subcarrier, antenna, user]; null works them out from antennas and users
antennas: null # null is what the axes give, or 64 without them
users: null # null is what the axes give, or 16 without them
val_fraction: 0.1 # of the drops; the first train, the next validate, the last test
test_fraction: 0.2 # 1 evaluates on the whole file
pick_users: null # draw this many users from a larger pool; without drops, the splits divide the pool
seed: 0 # of those draws
skip_bad: false # leave out matrices with a column that is zero or not finite, and count them
share_drops: false # train, validate and test on the same drops; the results then say so

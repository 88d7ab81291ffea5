# Independent Rayleigh fading. Each matrix is a drop.
defaults: [_link, _self_]
_target_: unfold.channels.rayleigh.Rayleigh
antennas: 64 # N, the receive antennas
users: 16 # K, the users
antenna_correlation: 0 # between neighbours; it falls as its power with distance
user_correlation: 0 # the same between users
train_drops: 1000000 # matrices for training; they are made on demand
val_drops: 3000 # drops for choosing the best values
test_drops: 10000 # drops for reporting
seed: 0 # of the drops

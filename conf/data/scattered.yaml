# Rays to a linear array. Each drop has its own scattering, powers and similar users.
defaults: [_link, _self_]
_target_: unfold.channels.scattered.Scattered
normalize: matrix
antennas: 64 # N, the receive antennas
users: 16 # K, the users
most_spread_db: 30 # a drop's users differ in power by up to this
similar_share: 0.3 # of the drops, in which some users are near copies of others
train_drops: 1000000 # matrices for training; they are made on demand
val_drops: 3000
test_drops: 10000
seed: 0

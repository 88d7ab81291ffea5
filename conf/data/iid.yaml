# Independent Rayleigh fading. Each matrix is a drop.
defaults: [_link, _self_]
_target_: unfold.channels.rayleigh.Rayleigh
antennas: 64
users: 16
antenna_correlation: 0 # between neighbours; it falls as its power with distance
user_correlation: 0
train_drops: 1000000
val_drops: 3000
test_drops: 10000
seed: 0 # of the drops

# Rayleigh fading with the antenna correlation of TS 38.104. iid.yaml describes the other keys.
defaults: [_link, _self_]
_target_: unfold.channels.correlated.Correlated
antennas: 4
users: 2
correlation: medium # low, medium or high: alpha is 0, 0.9 or 0.9, and beta 0, 0.3 or 0.9
alpha: null # between the base station's outermost antennas; null is that of data.correlation
ue_antennas: 1 # so many users are the layers of one terminal, with beta; with 1, medium equals high
train_drops: 1000000
val_drops: 3000
test_drops: 10000
seed: 0

# Rayleigh fading with exponential correlation at both ends. iid.yaml describes the keys.
defaults: [iid, _self_]
antenna_correlation: 0.7
user_correlation: 0.3

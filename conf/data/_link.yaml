# What every source of channels shares.
normalize: column # column, matrix or none
power_spread_db: 0 # users' powers are uniform over this many dB
estimation_error_db: null # the error in the detector's H, relative to H; null is none
noise: matrix # matrix: each matrix meets the SNR; fixed: one noise variance, from their mean power
pilots: null # the detector's H is estimated from this many orthogonal pilots; null is the true H

# What every source of channels shares.
normalize: column # column, matrix or none
power_spread_db: 0 # users' powers are uniform over this many dB
estimation_error_db: null # the error in the detector's H, relative to H; null is none

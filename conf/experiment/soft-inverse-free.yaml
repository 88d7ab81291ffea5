# @package _global_
# train.py: the shipped soft APSM that factorises nothing, for many more antennas than users.
defaults:
  - override /model: apsm_soft_inverse_free
training:
  snr_db: [7, 14]
  backprop: {steps: 1000}
  validate_every: 100
  val_channels: 2000
  val_points: 3
  mix:
    - {data: uma, modulation: qpsk, snr_db: [0, 8]}
    - {data: iid, modulation: 16qam, snr_db: [-2, 14]}
    - {data: uma, with: {power_spread_db: 12, estimation_error_db: -22}, modulation: 16qam, snr_db: [8, 24]}
    - {data: uma, modulation: 64qam, snr_db: [13, 28]}
    - {data: uma, modulation: 16qam, snr_db: [8, 22]}
    - {data: iid, with: {antennas: 16, users: 4, power_spread_db: 10}, modulation: 256qam, snr_db: [12, 36]}
    - {data: scattered, with: {antennas: 32, users: 4, similar_share: 0}, modulation: 16qam, snr_db: [-5, 30]}
    - {data: uma, modulation: 16qam, snr_db: [8, 12]}
    - {data: iid, with: {antennas: 24, users: 12}, modulation: 64qam, snr_db: [12, 28]}
test: {snr_db: [8, 10, 12]}

# @package _global_
# For the guided search: more than four users, at SNRs where a narrow search loses the true path.
training:
  mix:
    - {data: uma, with: {users: 32, train_drops: 200, val_drops: 150}, modulation: 16qam, snr_db: [16, 22]}
    - {data: uma, with: {rows: 8, columns: 4, train_drops: 400}, modulation: 16qam, snr_db: [10, 15]}
    - {data: iid, with: {antennas: 16}, modulation: 16qam, snr_db: [13, 19]}
    - {data: uma, modulation: 64qam, snr_db: [14, 20]}
    - {data: scattered, with: {antennas: 32, users: 8, similar_share: 0.7}, modulation: 64qam, snr_db: [10, 40]}
    - {data: correlated, with: {antennas: 16, users: 6, alpha: 0.1}, modulation: 16qam, snr_db: [12, 35]}
    - {data: uma, modulation: 16qam, snr_db: [6, 13]}
    - {data: iid, with: {antennas: 8, users: 12}, modulation: qpsk, snr_db: [5, 30]}
    - {data: uma, with: {rows: 8, columns: 4, train_drops: 400}, modulation: 16qam, snr_db: [10, 18]}
    - {data: scattered, modulation: 16qam, snr_db: [0, 35]}
    - {data: uma, modulation: qpsk, snr_db: [-2, 6]}
    - {data: iid, with: {antennas: 12, users: 12}, modulation: qpsk, snr_db: [5, 25]}
    - {data: iid, with: {antennas: 8, users: 8}, modulation: 256qam, snr_db: [24, 36]}
    - {data: kronecker, with: {antennas: 32, users: 8, user_correlation: 0.995}, modulation: qpsk, snr_db: [5, 35]}
    - {data: iid, with: {antennas: 8, users: 8}, modulation: 16qam, snr_db: [12, 22]}
    - {data: scattered, with: {antennas: 8, users: 10}, modulation: bpsk, snr_db: [-5, 25]}
    - {data: scattered, with: {antennas: 24, users: 12, similar_share: 0.9, most_spread_db: 3}, modulation: 16qam, snr_db: [10, 40]}
    - {data: iid, with: {antennas: 16}, modulation: 16qam, snr_db: [14, 35]}
    - {data: scattered, with: {antennas: 16, users: 8, estimation_error_db: -20}, modulation: 16qam, snr_db: [5, 35]}
    - {data: iid, with: {antennas: 8, users: 16, power_spread_db: 40}, modulation: 16qam, snr_db: [10, 40]}
    - {data: kronecker, with: {antennas: 24, users: 16, antenna_correlation: 0.97, estimation_error_db: -10}, modulation: qpsk, snr_db: [0, 20]}
    - {data: scattered, with: {antennas: 8, users: 12, power_spread_db: 30}, modulation: 64qam, snr_db: [10, 45]}
    - {data: scattered, with: {antennas: 16, similar_share: 0.1, most_spread_db: 6}, modulation: qpsk, snr_db: [5, 16]}
    - {data: scattered, with: {antennas: 48, users: 12, estimation_error_db: -10}, modulation: qpsk, snr_db: [0, 25]}
    - {data: scattered, with: {antennas: 32, estimation_error_db: -25}, modulation: bpsk, snr_db: [10, 35]}
    - {data: kronecker, with: {antennas: 32, users: 8, user_correlation: 0.9995}, modulation: 64qam, snr_db: [20, 50]}

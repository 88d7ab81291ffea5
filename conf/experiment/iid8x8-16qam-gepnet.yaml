# @package _global_
# train.py: the shipped GEPNet, on the system of its authors' repository.
defaults:
  - override /data: iid
  - override /model: gepnet
data: {antennas: 8, users: 8, normalize: none, noise: fixed, val_drops: 6000, test_drops: 30000}
model: {bfloat16: true}
training:
  snr_db: [14, 22]
  backprop: {steps: 7500, channels: 48}
  validate_every: 1875
  val_channels: 6000
test: {snr_db: [15, 20], min_vectors: 30000}

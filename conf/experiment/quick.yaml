# @package _global_
# train.py: a first run that needs no 3GPP drops.
defaults:
  - override /data: iid
model: {layers: 20} # of the models that come with the package; your own keeps its depth
training:
  snr_db: [7, 11]
  backprop: {steps: 100}
  smoothed: {steps: 150, channels: 48}
  soft: {channels: 500}
  val_channels: 500
  val_points: 3
test: {snr_db: [9], vectors: 1, min_vectors: 10000}

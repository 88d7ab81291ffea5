# @package _global_
# train.py: the shipped Algorithm 1 for QPSK on UMa, 100 layers.
defaults: [uma-16qam, _self_]
modulation: qpsk
model: {tau: {init: 0.02}}
training: {snr_db: [3, 8], smoothed: {steps: 600}, soft: {snr_db: [1, 8]}}
test: {snr_db: [4, 8]}

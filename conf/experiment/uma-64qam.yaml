# @package _global_
# train.py: the shipped Algorithm 1 for 64-QAM on UMa, 100 layers.
defaults: [uma-16qam, _self_]
modulation: 64qam
model: {tau: {init: 0.004}}
training: {snr_db: [21, 27], smoothed: {steps: 600}, soft: {snr_db: [19, 27]}}
test: {snr_db: [22, 26]}

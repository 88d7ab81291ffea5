# Stabilised backprop, then the smoothed gradient, then the calibration of the LLRs.
snr_db: [12, 20] # each channel of a batch draws its SNR from this range
vectors: 16 # on each channel

backprop:
  steps: 400
  channels: 48 # in a batch, on each process
  lr: 0.01 # Adam's peak learning rate
  signal_clip: 3 # cut a vector's backward signal to this many mean norms; 0 is no cut
  taper: true # in training, take the perturbation to zero at decision boundaries
  loss: log_mse # log_mse or mse

smoothed:
  steps: 500
  channels: 96
  lr: 0.06
  pairs: 12 # antithetic pairs of schedules in a step
  sigma: 0.15 # their spread, in the log or logit of a value
  snr_weight: 1 # a vector weighs its SNR to this power, since errors are rare at high SNR

soft:
  channels: 2000 # 0 leaves the LLRs with their default curve
  snr_db: null # null is the range above

validate_every: 50 # steps; checkpoints are written as often
val_channels: 2000
val_points: 5 # SNRs, evenly over the range
max_skipped: 20 # non-finite steps in a row that stop the run

# Stabilised backprop, then evolution strategies, then the calibration of the LLRs.

# auto is [12, 20] for the default system; beside a number, it is that 12 or 20.
snr_db: [auto, auto] # in dB; each channel draws its SNR from this range, and auto finds it
vectors: 16 # received vectors on each channel
generated_drops: 250 # the most 3GPP drops to train on, unless data.train_drops is given; null is all
layer_cost: 0.15 # a model that stops by itself pays this times the log of its mean work

# The steps take the run's own system and these in turn. An entry needs only data.
mix: [] # more systems, each as {data: iid, with: {antennas: 16}, modulation: qpsk, snr_db: [8, 14]}

backprop:
  steps: 400 # 0 skips the stage
  channels: 48 # in a batch, on each process
  lr: 0.01 # the peak learning rate
  optimizer: {_target_: torch.optim.Adam} # any of torch's; add its arguments as +KEY=VALUE
  scheduler: null # null rises for 5% of the steps, then falls as a cosine; or {_target_: CLASS, ...}
  signal_clip: 3 # cut a vector's backward signal to this many mean norms; 0 is no cut
  taper: true # in training, take the perturbation to zero at decision boundaries
  loss: log_mse # log_mse, mse, bce (bit cross-entropy), or MODULE.FUNCTION; see docs/guides/extend.md
  every_layer: false # sum the loss over the layers, each with the weight 1/layers
  prior_share: 0.25 # with bce, the share of the steps that give the detector a prior
  shortfall_weight: 0 # with bce, the extra weight of what a channel loses against LMMSE
  clip_norm: 0 # cut the gradient to this norm; 0 is no cut

smoothed:
  steps: 500 # of evolution strategies; 0 skips the stage
  channels: 96
  lr: 0.06
  optimizer: {_target_: torch.optim.Adam}
  scheduler: null
  pairs: 12 # antithetic pairs of schedules in a step
  sigma: 0.15 # their spread, in the log or logit of a value
  snr_weight: 1 # a vector weighs its SNR to this power, since errors are rare at high SNR

soft:
  channels: 2000 # for the calibration: half from this run, half from other systems; 0 leaves the default network
  snr_db: null # of the calibration; null is training.snr_db

grow: null # train the first stage layer by layer, as {start: 1, by: 1, freeze: true}; the depths share its steps
judge: auto # validation counts errors or information; auto is the latter with bce and soft models
validate_every: 50 # steps; checkpoints are written as often
patience: null # early stopping: a stage ends after this many validations in a row without a gain
val_channels: 2000 # channels in a validation, shared among the systems
val_points: 5 # SNRs, evenly over the range
max_skipped: 20 # non-finite steps in a row that stop the run

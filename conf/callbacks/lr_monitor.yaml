# Lightning's LearningRateMonitor. It logs the rate of each stage's optimizer.
lr_monitor:
  _target_: lightning.pytorch.callbacks.LearningRateMonitor
  log_momentum: false # whether to log the momentum too

# Lightning's EarlyStopping. It ends the whole run, where training.patience ends one stage.
early_stopping:
  _target_: lightning.pytorch.callbacks.EarlyStopping
  monitor: val/current_score # a metric that the run logs; for this one, lower is better
  patience: 3 # validations in a row without a gain
  min_delta: 0 # the least change that counts as a gain
  mode: min # min or max

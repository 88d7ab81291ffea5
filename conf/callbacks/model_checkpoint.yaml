# Lightning's ModelCheckpoint, for more checkpoints than best.ckpt and last.ckpt.
model_checkpoint:
  _target_: lightning.pytorch.callbacks.ModelCheckpoint
  monitor: val/current_score # a metric that the run logs
  mode: min # min or max
  save_top_k: 3 # how many of the best to keep; -1 keeps one for each validation
  dirpath: null # null is checkpoints/ in the run's folder

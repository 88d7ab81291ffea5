# Lightning's CSVLogger, beside TensorBoard. It writes lightning_logs/version_0/metrics.csv.
csv:
  _target_: lightning.pytorch.loggers.CSVLogger
  save_dir: null # null is the run's folder

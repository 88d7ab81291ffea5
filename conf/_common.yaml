# What train.yaml and evaluate.yaml share.
seed: 0 # of symbols, noise and training; data.seed is that of the drops
run_dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S} # must be new or empty
resume: null # the run_dir of a stopped run; an evaluation can also go on to more

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${run_dir}
    subdir: ${hydra.job.num}
  callbacks:
    table: {_target_: unfold.runs.sweep.SweepTable}
  job:
    chdir: false

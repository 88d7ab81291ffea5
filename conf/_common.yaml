# What train.yaml and evaluate.yaml share.
seed: 0 # of symbols, noise and training; data.seed is that of the drops
run_dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S} # new, empty, or that of the same job, which goes on
resume: null # the folder of a stopped run or sweep; an evaluation can also go on to more
style: default # of the figures; ieee draws for one column of a journal

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${run_dir}
    subdir: ${hydra.job.num}
  callbacks: # ~hydra.callbacks.table leaves out the table with which a sweep ends
    table: {_target_: unfold.runs.sweep.SweepTable}
  job:
    chdir: false

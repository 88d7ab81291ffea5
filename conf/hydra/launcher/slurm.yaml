# One Slurm job for each run of a --multirun. Needs the slurm extra.
defaults: [submitit_slurm, _self_]
timeout_min: 120
max_num_timeout: 10 # a job that runs out of time is requeued so often, and goes on
cpus_per_task: 8
mem_gb: 8
partition: null

# One Slurm job for each run of a --multirun. Needs the slurm extra.
defaults: [submitit_slurm, _self_]
timeout_min: 120 # the time limit of each job, in minutes
max_num_timeout: 10 # a job that runs out of time is requeued so often, and goes on
cpus_per_task: 8 # the cores of each job
mem_gb: 8 # its memory, in GB
partition: null # null is the cluster's default

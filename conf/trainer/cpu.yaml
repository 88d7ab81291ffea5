accelerator: cpu # cpu or gpu
devices: 1 # processes on each node; more than one is DDP
num_nodes: 1 # more than one needs Slurm or torchrun
strategy: auto # auto, ddp and ddp_spawn all mean DDP wherever there are several processes

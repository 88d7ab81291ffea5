accelerator: cpu # cpu or gpu
devices: 1 # processes on each node; more than one is DDP; torchrun and srun set it themselves
num_nodes: 1 # more than one needs srun or torchrun, which also set it
strategy: auto # auto, ddp or ddp_spawn; each is DDP if there are several processes, and no other is offered

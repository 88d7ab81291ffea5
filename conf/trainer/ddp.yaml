# Two processes, each with its own data.
defaults: [cpu, _self_]
devices: 2
strategy: ddp

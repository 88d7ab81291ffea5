# The torch layers on a GPU. Untested.
defaults: [cpu, _self_]
accelerator: gpu

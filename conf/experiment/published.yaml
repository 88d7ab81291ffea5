# @package _global_
# evaluate.py: two systems with published error rates, as a sweep. published=gepnet runs one.
defaults:
  - /published: gepnet
  - override /data: iid
data: {normalize: none, noise: fixed, test_drops: 100000}
min_vectors: 50000
max_vectors: 50000
detail_vectors: 0
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      published: gepnet,re-mimo

# @package _global_
# train.py: what each part of the main job is worth, as a sweep. ablation=hold_mu runs one variant.
defaults:
  - _self_
  - /ablation: l1_50
model: {layers: 50}
training:
  snr_db: [12, 20] # as the main job finds them; other channels need auto
  soft: {channels: 0} # the comparison needs no LLRs
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      ablation: l1_10,l1_20,l1_50,l1_100,l2_50,none_50,hold_none,hold_mu,hold_beta,hold_tau,hold_rho
      seed: 0,1,2

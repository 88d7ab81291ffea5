# Algorithm 1 with the l2 perturbation. apsm_l1.yaml describes the keys.
defaults: [apsm_l1, _self_]
layers: 50
perturbation: l2
beta: {init: 0.05}
tau: {init: 0, learn: frozen}

# Algorithm 1 without a perturbation. apsm_l1.yaml describes the keys.
defaults: [apsm_l1, _self_]
layers: 50
perturbation: none
beta: {init: 0, learn: frozen}
tau: {init: 0, learn: frozen}

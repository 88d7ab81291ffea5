# @package _global_
# All four sequences start at their tuned constants, and rho stays there.
init: apsm_l1_tuned
model:
  rho: {learn: frozen}

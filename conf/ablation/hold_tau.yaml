# @package _global_
# All four sequences start at their tuned constants, and tau stays there.
init: apsm_l1_tuned
model:
  tau: {learn: frozen}

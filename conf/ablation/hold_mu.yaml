# @package _global_
# All four sequences start at their tuned constants, and mu stays there.
init: apsm_l1_tuned
model:
  mu: {learn: frozen}

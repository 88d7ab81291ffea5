# @package _global_
# All four sequences start at their tuned constants, and beta stays there.
init: apsm_l1_tuned
model:
  beta: {learn: frozen}

# @package _global_
# All four sequences start at their tuned constants, and all are learned.
init: apsm_l1_tuned

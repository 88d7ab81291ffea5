# @package _global_
# evaluate.py: the shipped UMa schedules beside the baselines and the learned rivals.
schedule: [uma-16qam-best, uma-16qam-fast, uma-16qam, uma-16qam-oampnet, uma-16qam-mmnet]
detectors: [apsm_l1, lmmse, ep, kbest]
snr_db: [10, 12, 14, 16, 18]
target_errors: 1500
max_vectors: 150000

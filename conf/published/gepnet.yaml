# @package _global_
# Kosasih et al., "Graph Neural Network Aided MU-MIMO Detectors".
data: {antennas: 8, users: 8}
snr_db: [15, 20]
detectors: [iid8x8-16qam-gepnet, ep, soft, search, kbest, lmmse]

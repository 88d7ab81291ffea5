# @package _global_
# Pratik et al., "RE-MIMO: Recurrent and Permutation Equivariant Neural MIMO Detection".
data: {antennas: 64, users: 32}
snr_db: [14]
detectors: [ep, soft, search, kbest, lmmse]

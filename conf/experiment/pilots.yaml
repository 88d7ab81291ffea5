# @package _global_
# evaluate.py: the coded link with channels that are estimated from 16 pilots.
link: coded
data: {pilots: 16}
detectors: [soft, search, ep, kbest, lmmse]
snr_db: [13, 14]
coded: {drops: 100, outer_iterations: 2}

# @package _global_
# evaluate.py: the coded link for the detectors that take a prior, with two outer iterations.
link: coded
detectors: [guided, search, ep, kbest, lmmse, soft, soft-inverse-free]
snr_db: [8, 9, 10, 11]
coded: {drops: 100, outer_iterations: 2}

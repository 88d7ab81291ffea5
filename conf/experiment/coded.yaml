# @package _global_
# evaluate.py: block error rates of a 5G LDPC code of rate 3/4 over UMa subcarriers.
link: coded
schedule: [search, uma-16qam-best, uma-16qam-fast]
detectors: [guided, soft, kbest, ep, lmmse]
snr_db: [9, 10, 11, 12, 13, 14, 15, 16]

"""y = Hs + w: checking a call, whitening, G and b, the linear estimate, the sorted factor."""

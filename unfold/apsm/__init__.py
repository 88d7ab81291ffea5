"""The perturbed adaptive projected subgradient method, with no MIMO in it."""

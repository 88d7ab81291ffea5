"""MIMO detectors. All take `(y, h, noise_var)`; see `base.Detector`."""

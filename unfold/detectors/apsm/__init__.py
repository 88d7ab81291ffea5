"""The unfolded APSM detectors."""

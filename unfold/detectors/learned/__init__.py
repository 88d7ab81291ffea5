"""Unfolded detectors other than the APSM. A file is named after its `algorithm`."""

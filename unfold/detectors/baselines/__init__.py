"""Detectors without learned values, one to a file."""

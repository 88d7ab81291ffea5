"""The detectors that stop by themselves: a tree search, with APSM layers between its rounds."""

"""Between our detectors and others' interfaces: Sionna's, and any function's."""

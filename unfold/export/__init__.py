"""Schedule files in, schedule files out."""

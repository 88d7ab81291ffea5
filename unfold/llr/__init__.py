"""From candidates or estimates to calibrated LLRs."""

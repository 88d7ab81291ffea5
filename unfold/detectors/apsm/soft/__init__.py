"""The soft APSM: a fixed depth of layers that work with means and variances, for LLRs."""

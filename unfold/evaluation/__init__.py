"""Monte Carlo error rates, their intervals, tables and plots."""

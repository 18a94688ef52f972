"""Ways to combine an operator, a preconditioner and probes into an estimate."""

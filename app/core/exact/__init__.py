"""Routes that give the log-determinant to rounding."""

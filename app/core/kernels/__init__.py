"""Covariance functions, from their description to the form that tiles evaluate."""

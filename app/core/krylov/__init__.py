"""Lanczos quadrature on random probes, and the errors of both."""

"""A service and library for log det(H + shift·I)."""

"""What each kind of work costs, for choosing between routes.

Plans rest on counted work and never on the clock, so a seed fixes them. The unit is about one second on
two AVX-512 cores, but only the ratios matter.
"""

_FLOP = 1 / 70e9


def dense_cholesky(n: int) -> float:
    return _FLOP * n**3 / 3 + 6e-9 * n**2


def sparse_cholesky(flops: float, front_entries: float) -> float:
    """It runs on one thread."""
    return 2 * _FLOP * flops + 2e-9 * front_entries

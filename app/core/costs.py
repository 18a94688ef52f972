"""What each kind of work costs, for choosing between routes.

Plans rest on counted work and never on the clock, so a seed fixes them. The unit is about one second on
two AVX-512 cores. Only the ratios matter, except where a route is weighed against a time limit.
"""

from dataclasses import dataclass

#: Less than planning would cost.
NEGLIGIBLE = 0.05
#: What a Lanczos step and its quadrature cost however small the matrix is.
LEAST_STEP = 1.5e-3

_FLOP = 1 / 65e9


def dense_cholesky(n: int) -> float:
    return _FLOP * n**3 / 3 + 1.2e-8 * n**2


def dense_gradient(n: int, parameters: int) -> float:
    """The inverse from the factor, and the entries at four nearby values of each parameter."""
    return 2 * _FLOP * n**3 / 3 + (6e-9 + 5e-9 * parameters) * n**2


def sparse_cholesky(flops: float, front_entries: float) -> float:
    """It runs on one thread."""
    return 2 * _FLOP * flops + 2e-9 * front_entries


def ordering(entries: int, separator_entries: float) -> float:
    return 4e-7 * entries + 6e-8 * separator_entries


def fsai(entries: int) -> float:
    return 1e-7 * entries


def sparse_step(n: int, entries: int) -> float:
    """One Lanczos step on 16 probes in float32."""
    return 1e-3 + 5e-8 * n + 4e-9 * entries


def neighbour_search(n: int, width: int, dimension: int) -> float:
    return n * (width + 12) * 1e-7 * min(3.5, max(1.0, dimension / 2))


def regressions(n: int, rank: int, width: int, itemsize: int) -> float:
    return n * width * (width * (5e-9 + 2.2e-11 * rank) + 3e-10 * rank) * itemsize / 8


@dataclass(frozen=True)
class KernelCosts:
    n: int
    #: The cost of an entry, with a two-dimensional RBF kernel's as 1.
    work: float
    dimension: int
    itemsize: int

    def product(self, entries: int) -> float:
        """With 16 probes."""
        return self._scaled(entries * (1.0 + 0.55 * self.work) * 1e-9)

    def factor(self, rank: int) -> float:
        return self._scaled(self.n * rank * (_FLOP * 1.2 * rank + 1.4e-8))

    def survey(self, rank: int) -> float:
        """With the fixed costs of growing the factor to this rank."""
        return 6e-3 + 2.5e-5 * rank

    def gram(self, rank: int) -> float:
        return self._scaled(_FLOP * 1.3 * self.n * rank**2) + 2 * _FLOP * rank**3

    def vecchia(self, rank: int, width: int) -> float:
        return neighbour_search(self.n, width, self.dimension) + regressions(self.n, rank, width, self.itemsize)

    def apply(self, rank: int, width: int) -> float:
        return self._scaled(self.n * (4.5e-9 * rank + 6e-9 * width + 3e-7))

    def _scaled(self, float64_cost: float) -> float:
        return float64_cost * self.itemsize / 8

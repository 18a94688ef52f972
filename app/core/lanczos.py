"""The Lanczos recurrence on a block of probes: independent columns that share each product."""

from collections.abc import Callable

import numpy as np

from app.core.arrays import Floats, row_spans
from app.core.loops.blocks import combine
from app.core.parallel import total

Product = Callable[[Floats], Floats]


class Lanczos:
    """Builds T with diagonal α₁…α_m and off-diagonal β₁…β_{m−1} for each column; β_m comes free.

    There is no reorthogonalisation. Lost orthogonality only delays Gauss quadrature, which then behaves as
    for a matrix with each eigenvalue split into a tight cluster, and the basis need not be kept.
    """

    def __init__(self, product: Product, probes: Floats) -> None:
        self._product = product
        self.squared_norms = np.einsum("ij,ij->j", probes, probes, dtype=np.float64)
        self.alphas: list[Floats] = []
        self.betas: list[Floats] = []
        # Vectors are kept unnormalised, each beside its inverse norm, which saves a pass over memory.
        self._current, self._inverse = probes, self.squared_norms**-0.5
        self._previous, self._coupling = probes, np.zeros(probes.shape[1])

    @property
    def steps(self) -> int:
        return len(self.alphas)

    @property
    def exhausted(self) -> bool:
        """Every column has spanned an invariant subspace, so its quadrature is exact."""
        return not self._inverse.any()

    @property
    def pending(self) -> Floats:
        """The block that the next step multiplies."""
        return self._current

    def solution_coefficients(self) -> Floats:
        """For each block that was multiplied, its columns' coefficients in the Galerkin solution of M·x = probe."""
        alphas, betas = np.array(self.alphas), np.array(self.betas)
        # T = U·D·Uᵀ, eliminated from the last row up.
        pivots = alphas.copy()
        for j in range(self.steps - 2, -1, -1):
            pivots[j] -= betas[j] ** 2 / pivots[j + 1]
        # Each unit vector's coefficient is −β/pivot times the last one's; and each block has the norm of its β.
        ratios = -np.vstack([np.sqrt(self.squared_norms), betas])[: self.steps - 1] / pivots[1:]
        coefficients: Floats = np.cumprod(np.vstack([1 / pivots[:1], ratios]), axis=0)
        return coefficients

    def step(self) -> None:
        self.absorb(self._product(self._current))

    def absorb(self, z: Floats) -> None:
        """Take a step, given M·pending."""
        v, inverse = self._current, self._inverse
        alpha = _combine(z, inverse, self._previous, -self._coupling, v) * inverse
        beta = np.sqrt(_combine(z, np.ones_like(alpha), v, -alpha * inverse, z))
        beta[beta <= 16 * np.finfo(z.dtype).eps * np.abs(alpha)] = 0
        # A finished column repeats its α. With β = 0 the new rows carry no weight.
        self.alphas.append(np.where(inverse > 0, alpha, self.alphas[-1]) if self.alphas else alpha)
        self.betas.append(beta)
        self._previous, self._coupling = v, beta * inverse
        self._current, self._inverse = z, np.divide(1, beta, out=np.zeros_like(beta), where=beta > 0)


class SolvingLanczos(Lanczos):
    """Also keeps the conjugate-gradient solution of M·x = probe, from the LU factorisation of T."""

    def __init__(self, product: Product, probes: Floats) -> None:
        super().__init__(product, probes)
        self.probes, self.solutions, self._direction = probes, np.zeros_like(probes), np.zeros_like(probes)
        #: ‖probe − M·x‖² for each column.
        self.residuals = self.squared_norms
        self._weight, self._pivot = np.sqrt(self.squared_norms), np.ones(probes.shape[1])

    def absorb(self, z: Floats) -> None:
        v, inverse = self._current, self._inverse
        before = self.betas[-1] if self.betas else np.zeros(len(inverse))
        super().absorb(z)
        self._pivot = self.alphas[-1] - before**2 / self._pivot
        _combine(self._direction, -before / self._pivot, v, inverse / self._pivot, v)
        _combine(self.solutions, np.ones(len(inverse)), self._direction, self._weight, v)
        self._weight = -self._weight * self.betas[-1] / self._pivot
        self.residuals = self._weight**2


def _combine(z: Floats, a: Floats, x: Floats, b: Floats, y: Floats) -> Floats:
    a, b = a.astype(z.dtype), b.astype(z.dtype)
    dots: Floats = total(lambda rows: combine(z, a, x, b, y, rows.start, rows.stop), row_spans(*z.shape))
    return dots

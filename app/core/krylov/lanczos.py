"""The Lanczos recurrence on a block of probes: independent columns that share each product."""

from collections.abc import Callable

import numpy as np

from app.core._native.blocks import combine
from app.core.arrays import Floats, row_spans
from app.core.runtime.parallel import total

Product = Callable[[Floats], Floats]


class Lanczos:
    """Builds T with diagonal α₁…α_m and off-diagonal β₁…β_{m−1} for each column; β_m comes free.

    There is no reorthogonalisation. Lost orthogonality only delays Gauss quadrature, which then behaves as
    for a matrix with each eigenvalue split into a tight cluster, and the basis need not be kept.
    """

    def __init__(self, product: Product, probes: Floats, *, smoothing: bool = False) -> None:
        self._product = product
        self.squared_norms = np.einsum("ij,ij->j", probes, probes, dtype=np.float64)
        self.alphas: list[Floats] = []
        self.betas: list[Floats] = []
        # Vectors are kept unnormalised, each beside its inverse norm, which saves a pass over memory.
        self._current, self._inverse = probes, self.squared_norms**-0.5
        self._previous, self._coupling = probes, np.zeros(probes.shape[1])
        # The last pivot of T; and the residual of conjugate gradients, as a multiple of the next Lanczos vector.
        self._pivot, self._weight = np.ones(probes.shape[1]), np.sqrt(self.squared_norms)
        #: With `smoothing`: the direction of the least residual that the Krylov space allows (MINRES), and its
        #: squared norm, which is 1 but for lost orthogonality. Then that residual's own squared norm.
        self.smoothed = probes * self._inverse.astype(probes.dtype) if smoothing else None
        self.smoothed_squares, self._least = np.ones(probes.shape[1]), self.squared_norms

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
        # These mean nothing for an indefinite matrix, whose pivots may vanish.
        with np.errstate(all="ignore"):
            self._pivot = self.alphas[-1] - (self.betas[-1] ** 2 / self._pivot if self.betas else 0)
            self._weight = -self._weight * beta / self._pivot
        self.betas.append(beta)
        self._previous, self._coupling = v, beta * inverse
        self._current, self._inverse = z, np.divide(1, beta, out=np.zeros_like(beta), where=beta > 0)
        if self.smoothed is not None:
            # The least residual is the mean of all those of conjugate gradients, weighted by 1 / ‖r‖².
            share = self._least / np.maximum(self._least + self._weight**2, 1e-300)
            new, self._least = np.sign(self._weight) * np.sqrt(share) * self._inverse, share * self._weight**2
            self.smoothed_squares = _combine(self.smoothed, np.sqrt(1 - share), z, new, self.smoothed)


class SolvingLanczos(Lanczos):
    """Also keeps the conjugate-gradient solution of M·x = probe, from the LU factorisation of T."""

    def __init__(self, product: Product, probes: Floats, *, smoothing: bool = False) -> None:
        super().__init__(product, probes, smoothing=smoothing)
        self.probes, self.solutions, self._direction = probes, np.zeros_like(probes), np.zeros_like(probes)

    @property
    def residuals(self) -> Floats:
        """‖probe − M·x‖² for each column."""
        squares: Floats = self._weight**2
        return squares

    def absorb(self, z: Floats) -> None:
        v, inverse, weight = self._current, self._inverse, self._weight
        before = self.betas[-1] if self.betas else np.zeros(len(inverse))
        super().absorb(z)
        _combine(self._direction, -before / self._pivot, v, inverse / self._pivot, v)
        _combine(self.solutions, np.ones(len(inverse)), self._direction, weight, v)


def _combine(z: Floats, a: Floats, x: Floats, b: Floats, y: Floats) -> Floats:
    a, b = a.astype(z.dtype), b.astype(z.dtype)
    dots: Floats = total(lambda rows: combine(z, a, x, b, y, rows.start, rows.stop), row_spans(*z.shape))
    return dots

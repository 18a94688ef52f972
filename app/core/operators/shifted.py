"""K = H + diag(noise) + shift·I, and what can be said of it before any solver has run."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from app.core.arrays import EPS, Floats
from app.core.interface.estimate import Estimate
from app.core.interface.refusals import not_positive_definite, out_of_range, singular, too_coarse
from app.core.operators.base import Operator
from app.core.operators.kernel import KernelOperator
from app.core.operators.stored import SparseOperator, StoredOperator
from app.errors import InputError


@dataclass(frozen=True)
class Spectrum:
    """What is known of K's eigenvalues μ without any product."""

    n: int
    #: The shift if H is semidefinite, otherwise 0.
    least: float
    most: float
    #: Σ μ/most, and where it is known Σ (μ/most)².
    moments: tuple[float, ...]


@dataclass(frozen=True)
class Shifted:
    operator: Operator
    #: With the least of the noise in it, so that K ⪰ H + shift·I as nearly as can be.
    shift: float
    #: The rest of the noise, in the caller's order; and the shift as the caller gave it.
    extra: Floats | None = None
    given_shift: float | None = None

    @staticmethod
    def with_noise(operator: Operator, shift: float, noise: Floats | None) -> "Shifted":
        if noise is None:
            return Shifted(operator, shift)
        least = float(noise.min())
        return Shifted(operator, shift + least, noise - least if np.ptp(noise) else None, shift)

    @cached_property
    def noise(self) -> Floats:
        """All that is added to each diagonal entry."""
        return self.shift + (np.zeros(self.n) if self.extra is None else self.operator.in_order(self.extra))

    @cached_property
    def offset(self) -> float:
        """What is to be added to the log-determinant, where this stands in for another matrix."""
        return 0.0

    @property
    def n(self) -> int:
        return self.operator.n

    @cached_property
    def diagonal(self) -> Floats:
        return self.operator.diagonal + self.noise

    @property
    def evidently_definite(self) -> bool:
        """Because H is known to be semidefinite, or by Gershgorin's theorem."""
        H = self.operator
        dominant = isinstance(H, StoredOperator) and np.all(H.off_diagonal_sums < (1 - 1e-12) * self.diagonal)
        return bool(dominant or (self.shift and H.semidefinite))

    @cached_property
    def spectrum(self) -> Spectrum:
        H, diagonal, least = self.operator, self.diagonal, self.shift if self.operator.semidefinite else 0.0
        if not isinstance(H, SparseOperator):
            most = float((diagonal - least).sum()) + least
            return Spectrum(self.n, least, most, (float(diagonal.sum()) / most,))
        most = float((diagonal + H.off_diagonal_sums).max())
        squares = np.square(H.matrix.data / most).sum() - np.square(H.diagonal / most).sum()
        moments = float(diagonal.sum()) / most, float(squares + np.square(diagonal / most).sum())
        return Spectrum(self.n, least, most, moments)

    def check_diagonal(self) -> None:
        diagonal = self.diagonal
        if not diagonal.max() < 1e300:
            raise out_of_range(f"The diagonal of H + shift·I reaches {diagonal.max():.3g}")
        row = int(diagonal.argmin())
        evidence = f"its diagonal is {diagonal[row]:.6g}"
        if not isinstance(self.operator, KernelOperator):
            evidence += f" in row {row + 1} (counting from 1)"
        if diagonal[row] == 0 and self.operator.semidefinite is not False:
            raise singular(self.shift, evidence)
        if diagonal[row] <= 0:
            raise not_positive_definite(evidence)
        if diagonal[row] < 1e-300:
            raise out_of_range(f"The diagonal of H + shift·I falls to {diagonal[row]:.3g}")

    def hadamard_bound(self) -> Estimate:
        """Hadamard's inequality bounds log det K from above; and from below the shift does, or else rounding."""
        upper, known = float(np.log(self.diagonal).sum()), self.shift and self.operator.semidefinite
        lower = float(np.log(self.noise).sum()) if known else upper + self.n * math.log(EPS)
        return Estimate(upper, truncation=(max(upper - lower, 0.0), 0.0), rounding=8 * EPS * abs(upper))

    def storage_factor(self, inverse_norm: float) -> float:
        """What a first-order rounding bound is multiplied by, given the norm of the scaled matrix's inverse.

        Where the entries' precision hides the least eigenvalues, each may be as low as the shift. Without a shift
        it may be 0, so the matrix is refused if it has certainly been rounded.
        """
        error, certain = self.operator.storage
        if not error * self.operator.cancellation * inverse_norm > 1 / 8:
            return 1.0
        if certain and not self.shift:
            raise too_coarse(self.shift, error)
        return math.log(math.e + 2 * error / max(EPS, self.shift / float(self.diagonal.max())))

    def refusal(self, evidence: str, relative: float, rounding: float) -> InputError:
        """The error for a pivot or Ritz value of this `relative` size, of which float64 may explain `rounding`."""
        if (error := self.operator.storage.error) and relative > -100 * error:
            return too_coarse(self.shift, error)
        if relative < -rounding * self.operator.cancellation and not self.operator.semidefinite:
            return not_positive_definite(evidence)
        return singular(self.shift, evidence)

"""H + shift·I with repeated points merged, which keeps its determinant and shrinks the work."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from app.core.arrays import EPS, Floats, Integers
from app.core.interface.kernel import Kernel
from app.core.interface.refusals import singular
from app.core.kernels.expression import restricted
from app.core.kernels.parameters import Parameter
from app.core.operators.kernel import KernelOperator
from app.core.operators.precision import KernelProduct
from app.core.operators.shifted import Shifted


@dataclass(frozen=True)
class Covariance(Shifted):
    """log det(H + shift·I) = offset + log det(operator + diag(noise)).

    m copies of a point act as one with noise shift/m, and leave a factor m·shift^(m−1) behind.
    """

    #: For each row of the operator, the points it stands for; and for each point, its row.
    copies: Integers
    rows: Integers

    @cached_property
    def noise(self) -> Floats:
        return self.shift / self.copies

    @cached_property
    def diagonal(self) -> Floats:
        return self.operator.diagonal + self.noise

    @property
    def repeats(self) -> int:
        return len(self.rows) - self.n

    @property
    def offset(self) -> float:
        return self.repeats * math.log(self.shift) + float(np.log(self.copies).sum()) if self.repeats else 0.0

    @property
    def kernel_operator(self) -> KernelOperator:
        assert isinstance(self.operator, KernelOperator)
        return self.operator

    @property
    def sensitivities(self) -> Floats:
        """K_ii / noise_i, for a shift above 0."""
        ratios: Floats = self.operator.diagonal / self.noise + 1
        return ratios

    @cached_property
    def sensitivity(self) -> float:
        """Their sum bounds how much relative errors in the entries are magnified."""
        return float(self.sensitivities.sum()) if self.shift else math.inf

    @cached_property
    def inverse_norm(self) -> float:
        """A bound on ‖K⁻¹‖_F, or 0 where there is none."""
        return float(np.linalg.norm(self.copies)) / self.shift if self.shift else 0.0

    def may_skip(self, error: float) -> float:
        """The Frobenius norm of entries that may be left out, if the result may move by `error`.

        |trace(K⁻¹·E)| ≤ ‖K⁻¹‖_F·‖E‖_F, and E must stay small beside the least noise for that to be all.
        """
        return min(error / self.inverse_norm, 0.1 * float(self.noise.min())) if self.shift else 0.0

    def skipped_effect(self, norm: float) -> float:
        """The converse. What is under the rounding of the diagonal is counted with that."""
        return 1.1 * self.inverse_norm * norm if norm > EPS * float(self.operator.diagonal.mean()) else 0.0

    def at(self, kernel: Kernel, shift: float) -> "Covariance":
        """The same points in the same order, under other parameters."""
        operator = self.kernel_operator
        return replace(self, operator=operator.with_kernel(kernel, operator.order), shift=shift)

    def diagonal_moved(self, parameter: Parameter | None) -> Floats:
        """The diagonal of those summands of the kernel that depend on the parameter; or, for None, of all."""
        H, formula = self.kernel_operator, self.kernel_operator.formula
        return (
            formula.diagonal_of(restricted(formula.expression, parameter.terms))[H.order]
            if parameter
            else H.diagonal
        )

    def share_of(self, parameter: Parameter | None) -> float:
        """∂K is small beside K in every direction, if the trace of what it moves is beside the least noise."""
        return min(1.0, float(self.diagonal_moved(parameter).sum() / self.noise.min())) if self.shift else 1.0

    def multiply(self, product: KernelProduct, block: Floats) -> Floats:
        result = self.kernel_operator.multiply_by(product, block)
        result += self.noise.astype(block.dtype)[:, None] * block
        return result

    def merge(self, y: Floats) -> tuple[Floats, float]:
        """Each row's mean of y; and what y's scatter about those means adds to yᵀ·(H + shift·I)⁻¹·y."""
        means, scatter = self._split(y)
        return means, float(scatter @ scatter) / self.shift if self.repeats else 0.0

    def unmerge(self, a: Floats, y: Floats) -> Floats:
        """(H + shift·I)⁻¹·y, from the solution `a` for the merged y."""
        x: Floats = (a / self.copies)[self.rows]
        return x + self._split(y)[1] / self.shift if self.repeats else x

    def _split(self, y: Floats) -> tuple[Floats, Floats]:
        """Measured from one of each row's values, so that the scatter is not lost in the rounding of the mean."""
        one = np.empty(self.n)
        one[self.rows] = y
        differences = y - one[self.rows]
        mean = np.bincount(self.rows, differences, self.n) / self.copies
        return one + mean, differences - mean[self.rows]


def merge_repeats(K: Shifted) -> Covariance:
    H = K.operator
    if not isinstance(H, KernelOperator):
        return Covariance(H, K.shift, np.ones(K.n), np.arange(K.n))
    distinct, rows = H.distinct
    copies = np.bincount(rows)
    if distinct and not K.shift:
        first, second = np.flatnonzero(rows == copies.argmax())[:2] + 1
        raise singular(K.shift, f"points {first} and {second} (counting from 1) coincide")
    return Covariance(distinct or H, K.shift, copies, rows)

"""H + shift·I with repeated points merged, which keeps its determinant and shrinks the work."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from app.core.arrays import EPS, Floats, Integers
from app.core.kernel import Kernel
from app.core.operators.base import Operator
from app.core.operators.kernel import KernelMatrix, KernelOperator
from app.core.refusals import singular


@dataclass(frozen=True)
class Covariance:
    """log det(H + shift·I) = offset + log det(operator + diag(noise)).

    m copies of a point act as one with noise shift/m, and leave a factor m·shift^(m−1) behind.
    """

    operator: Operator
    shift: float
    #: For each row of the operator, the points it stands for; and for each point, its row.
    copies: Integers
    rows: Integers

    @cached_property
    def noise(self) -> Floats:
        return self.shift / self.copies

    @property
    def repeats(self) -> int:
        return len(self.rows) - self.operator.n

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
        if kernel != operator.kernel:
            operator = KernelOperator(KernelMatrix(kernel, operator.points), operator.order)
            operator.work = self.operator.work
        return replace(self, operator=operator, shift=shift)

    def merge(self, y: Floats) -> tuple[Floats, float]:
        """Each row's mean of y, and the sum of squares about those means. yᵀ·K⁻¹·y gains that sum / shift."""
        means = np.bincount(self.rows, y, self.operator.n) / self.copies
        return means, float(np.square(y - means[self.rows]).sum())


def merge_repeats(operator: Operator, shift: float) -> Covariance:
    n = operator.n
    if not isinstance(operator, KernelOperator):
        return Covariance(operator, shift, np.ones(n), np.arange(n))
    points, rows = operator.points, np.empty(n, np.int64)
    # Any key that equal rows share will do: a collision only hides a repeat.
    bits = (points + 0.0).view(np.uint64)
    multipliers = np.random.default_rng(0).integers(2**63, size=points.shape[1], dtype=np.uint64) | 1
    order = np.argsort((bits ^ (bits >> 32)) @ multipliers)
    ranked = points[order]
    repeats = np.concatenate([[False], (ranked[1:] == ranked[:-1]).all(axis=1)])
    if not repeats.any():
        rows[operator.order] = np.arange(n)
        return Covariance(operator, shift, np.ones(n), rows)
    if shift == 0:
        first, second = sorted(order[repeats.argmax() - 1 :][:2] + 1)
        raise singular(shift, f"points {first} and {second} (counting from 1) coincide")
    distinct = KernelOperator(KernelMatrix(operator.kernel, ranked[~repeats]))
    distinct.work = operator.work
    rows[order] = np.argsort(distinct.order)[np.cumsum(~repeats) - 1]
    return Covariance(distinct, shift, np.bincount(rows), rows)

"""K with repeated points merged, which keeps its determinant and shrinks the work."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from app.core.arrays import EPS, Floats, Integers
from app.core.interface.kernel import Kernel
from app.core.interface.refusals import singular
from app.core.kernels.expression import restricted
from app.core.kernels.parameters import Parameter
from app.core.operators.kernel import KernelOperator
from app.core.operators.precision import KernelProduct
from app.core.operators.shifted import Shifted


@dataclass(frozen=True, kw_only=True)
class Covariance(Shifted):
    """log det K = offset + log det(operator + diag(noise)).

    Copies of a point with the noises d_j act as one, with the noise ν = 1 / Σ 1/d_j. It is observed as the mean of
    their values with the weights w_j = ν/d_j, and their scatter about that mean is independent of all else.
    One of the d_j may be 0, so nothing is divided by the least of them.
    """

    #: For each point, its row of the operator.
    rows: Integers

    @cached_property
    def noise(self) -> Floats:
        return self.point_noise[self._least] * self._weights[self._least]

    @property
    def repeats(self) -> int:
        return len(self.rows) - self.n

    @cached_property
    def offset(self) -> float:
        """Σ log d_j − Σ log ν."""
        return float(np.log(self.point_noise[self._others]).sum() - np.log(self._weights[self._least]).sum())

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
        return float(np.linalg.norm(self.shift / self.noise)) / self.shift if self.shift else 0.0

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

    def summed(self, block: Floats) -> Floats:
        """For each row, the sum over its points."""
        sums: Floats = self._summing @ block
        return sums

    def merge(self, y: Floats) -> tuple[Floats, Floats]:
        """Each row's means of the columns of y; and what their scatter adds to yᵀ·K⁻¹·y."""
        means, scatter = self._split(y)
        whitened = scatter[self._others] / np.sqrt(self.point_noise[self._others, None])
        if self.repeats:
            # The least noisy copy's term, with its scatter over its noise as `_solved_scatter` finds it.
            last = self._solved_scatter(scatter)[self._least] * np.sqrt(self.point_noise[self._least, None])
            whitened = np.vstack([whitened, last])
        return means, whitened.T @ whitened

    def unmerge(self, a: Floats, y: Floats) -> Floats:
        """K⁻¹·y, from the solution `a` for the merged y."""
        x: Floats = self._weights[:, None] * a[self.rows]
        return x + self._solved_scatter(self._split(y)[1]) if self.repeats else x

    def unmerge_diagonal(self, merged: Floats) -> Floats:
        """The diagonal of K⁻¹, from the merged one's. A copy adds (1 − w_j)/d_j = w_j·Σ 1/d over the others."""
        w, others, scatter = self._weights, self._others, np.zeros(len(self.rows))
        scatter[others] = 1 / self.point_noise[others]
        scatter[self._least] = self.summed(scatter) * w[self._least]
        scatter[others] *= 1 - w[others]
        diagonal: Floats = w**2 * merged[self.rows] + scatter
        return diagonal

    def unmerge_draws(self, blocks: Sequence[Floats], rng: np.random.Generator) -> list[Floats]:
        """From draws with the merged K⁻¹ as their covariance, or cross-covariance, to such draws for all points."""
        errors = np.sqrt(self.point_noise)[:, None] * rng.standard_normal((len(self.rows), blocks[0].shape[1]))
        return [self.unmerge(block, errors) for block in blocks]

    @cached_property
    def noise_slope(self) -> Floats:
        """The derivative of `noise` in the shift."""
        return self.summed(self._weights**2)

    def merging_slope(self, a: Floats, y: Floats) -> float:
        """What merging adds to the derivative in the shift of log det K + trace(yᵀ·K⁻¹·y), given `a` as above."""
        if not self.repeats:
            return 0.0
        others, e = self._others, self._solved_scatter(self._split(y)[1])
        shares = 1 - self._weights[others] + self._weights[self._least][self.rows[others]]
        of_form = np.vdot(e, e + 2 * self._weights[:, None] * a[self.rows])
        return float(np.sum(shares / self.point_noise[others]) - of_form)

    @cached_property
    def point_noise(self) -> Floats:
        return self.shift + (np.zeros(len(self.rows)) if self.extra is None else self.extra)

    @cached_property
    def _least(self) -> Integers:
        """For each row, its least noisy point."""
        order = np.arange(len(self.rows)) if self.extra is None or not self.repeats else np.argsort(-self.extra)
        least = np.empty(self.n, np.int64)
        least[self.rows[order]] = order
        return least

    @cached_property
    def _others(self) -> Integers:
        return np.flatnonzero(self._least[self.rows] != np.arange(len(self.rows)))

    @cached_property
    def _weights(self) -> Floats:
        ratios, others = np.ones(len(self.rows)), self._others
        ratios[others] = self.point_noise[self._least[self.rows[others]]] / self.point_noise[others]
        weights: Floats = ratios / np.bincount(self.rows, ratios)[self.rows]
        return weights

    @cached_property
    def _summing(self) -> Any:
        count = len(self.rows)
        return scipy.sparse.csc_array((np.ones(count), self.rows, np.arange(count + 1)), (self.n, count))

    def _split(self, y: Floats) -> tuple[Floats, Floats]:
        """Measured from one of each row's values, so that the scatter is not lost in the rounding of the mean."""
        one = y[self._least]
        if not self.repeats:
            return one, np.broadcast_to(0.0, y.shape)
        differences = y - one[self.rows]
        mean = self.summed(self._weights[:, None] * differences)
        return one + mean, differences - mean[self.rows]

    def _solved_scatter(self, scatter: Floats) -> Floats:
        """Divided by the noise. That adds up to 0 over a row's points, which gives it for the least noisy one."""
        solved = np.zeros(scatter.shape)
        solved[self._others] = scatter[self._others] / self.point_noise[self._others, None]
        solved[self._least] = -self.summed(solved)
        return solved


def merge_repeats(K: Shifted) -> Covariance:
    H = K.operator
    distinct, rows = H.distinct if isinstance(H, KernelOperator) else (None, np.arange(K.n))
    if distinct and not K.shift:
        exact = np.arange(K.n) if K.extra is None else np.flatnonzero(K.extra == 0)
        if (copies := np.bincount(rows[exact])).max() > 1:
            first, second = exact[rows[exact] == copies.argmax()][:2] + 1
            raise singular(K.shift, f"points {first} and {second} (counting from 1) coincide")
    return Covariance(distinct or H, K.shift, K.extra, rows=rows)

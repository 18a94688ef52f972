"""The gradient for a kernel, with its preconditioner as the control variate.

In the letters of `preconditioners/vecchia.py`, G·K·Gᵀ = N + B·Bᵀ. With D its derivative, and J = Z·Ḃ·Bᵀ·Zᵀ,

    ∂ log det K = ∂ log det P + trace(M⁻¹·S),   S = Z·D·Zᵀ − J·M − M·Jᵀ = Z·Ṅ·Zᵀ − J·(M − I) − (M − I)·Jᵀ.

The first term needs no probes and is nearly all of it. S is the derivative of M but for a rotation, and M stays
near I, so S is small. Its own trace is the control variate. That is known from vectors in B's span alone, because N
keeps its unit diagonal. All this holds for any Ġ and Ḃ that keep that diagonal, so their rounding is measured
there. The splitting is that of Wenger, Pleiss, Hennig, Cunningham and Gardner, "Preconditioning for scalable
Gaussian process hyperparameter optimization", 2022.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from app.core import cost_model
from app.core.arrays import Floats
from app.core.block_algebra import dots, inner, times
from app.core.interface.estimate import Estimate
from app.core.interface.result import Derivative
from app.core.kernels.parameters import GROWTH, Parameter, parameters
from app.core.krylov.product_error import RowSample, preconditioner_rounding
from app.core.krylov.rademacher import signs
from app.core.krylov.solving import SolvingSampler
from app.core.krylov.traces import trace_of
from app.core.operators.precision import KernelProduct
from app.core.operators.stored import sparse_times
from app.core.preconditioners.pivoted import Factor
from app.core.preconditioners.slopes import Direction, Slope, Slopes
from app.core.preconditioners.vecchia import Vecchia
from app.core.runtime.parallel import spans
from app.core.runtime.resources import memory
from app.core.solvers.base import Solution, Traces
from app.core.solvers.vecchia_bounds import CHECKED_ROWS


def products_needed(count: int) -> tuple[int, int]:
    """For this many `parameters`: the most products that a gradient takes for each probe, and for a solution."""
    return 3 + 2 * count, count


class _Parts(NamedTuple):
    """What a derivative is made of. Each is linear in the direction, so that errors can cancel in a combination."""

    known: float
    #: As `trace_of` takes them.
    forms: Floats
    controls: Floats
    means: Floats
    #: Measured on samples of the rows: what rounding does to Ṅ's diagonal; and what the products' errors do to
    #: `forms`, and to `controls` less `means`.
    of_diagonal: Floats
    of_forms: Floats
    of_controls: Floats
    #: W·K̇·a.
    whitened: Floats


def _weighted(parts: Sequence[_Parts], weights: Sequence[float]) -> _Parts:
    return _Parts._make(sum(map(np.multiply, weights, each)) for each in zip(*parts, strict=True))


@dataclass(frozen=True)
class _Combination:
    """Gives any weighted sum of some directions' derivatives."""

    parts: list[_Parts]
    #: For each direction, a bound on what is neither measured nor cancels.
    bounds: Floats
    gram: Floats
    #: The share of M⁻¹·S that unfinished solves, and solves with an approximate K, leave out.
    share: float
    #: What the derivative of the quadratic form may err by, for each unit of ‖W·K̇·a‖.
    unsolved: float
    checked: RowSample
    sample: RowSample | None

    def __call__(self, weights: Floats) -> Derivative:
        parts = _weighted(self.parts, list(weights))
        trace = trace_of(parts.forms, parts.controls, self.gram, parts.means, self.share)
        bound = float(np.abs(weights) @ self.bounds) + self.unsolved * float(np.linalg.norm(parts.whitened))
        bound += self.checked.at_most(parts.of_diagonal)
        bound += self.sample.at_most(parts.of_forms - trace.slope * parts.of_controls) if self.sample else 0.0
        return trace.derivative(float(parts.known), bound)


class Gradient:
    def __init__(
        self, P: Vecchia, factor: Factor, product: KernelProduct, sampler: SolvingSampler, solution: Solution | None
    ) -> None:
        self._P, self._factor, self._product, self._sampler = P, factor, product, sampler
        w, solved = sampler.solved()
        self._a, self._fitted, self._y, self._form = w[:, :0], w[:, :0], np.zeros((len(P.K.rows), 0)), Estimate(0.0)
        if solution and solution.merged is not None and solution.fitted is not None:
            self._a, self._fitted, self._y, self._form = solution.merged, solution.fitted, solution.y, solution.form
        self._gram, count = inner(w, w).astype(np.float64), w.shape[1]
        self._c = P.excess_coefficients(signs(sampler.rng, P.rank, count)) if P.rank else np.zeros((0, 0), w.dtype)
        solved -= w
        # Side by side: v = Zᵀ·w; the vectors e = B·c; and δ = Zᵀ·(M⁻¹ − I)·w. Then Gᵀ times them, and K times that.
        self._cuts = [count, count + self._c.shape[1]]
        self._vectors = np.hstack([P.project_transposed(w), self._in_span(self._c), P.project_transposed(solved)])
        self._spread = sparse_times(P.G_t, self._vectors)
        self._images = P.K.multiply(product, self._spread)
        # Bᵀ·Zᵀ·M·Z⁻ᵀ times the vectors; Bᵀ·e; and ZᵀZ·(N − I)·e, which is ZᵀZ·G·K·Gᵀ·e − e.
        whitened, e = sparse_times(P.G, self._images), np.hsplit(self._vectors, self._cuts)[1]
        self._along, self._e_along = P.inverse_capacitance @ self._onto(whitened), self._onto(e)
        self._excess = np.hsplit(whitened, self._cuts)[1] - self._in_span(np.hsplit(self._along, self._cuts)[1]) - e
        self._measured = sampler.system.measured
        self._errors = self._measured.errors(self._spread, self._images) if self._measured else np.empty(0)
        self._checked = RowSample.drawn(P.sensitivities, CHECKED_ROWS, sampler.rng)

    def traces(self) -> Traces:
        P, K, a, moving = self._P, self._P.K, self._a, parameters(self._P.K.kernel_operator.kernel)
        # K changes with the shift on the scale of its least eigenvalue, which may be far above the shift itself.
        scale = max(K.shift, P.least_scale)
        directions: list[Direction] = [*moving, scale * K.noise_slope, *[K.noise] * (K.extra is not None)]
        slopes, each, found = Slopes(P, self._factor), K.n * (P.rank + 2 * P.width) * P.B.itemsize, []
        for some in spans(len(directions), max(1, int(min(cost_model.FREE_BYTES, memory() / 8) / each))):
            found += list(
                map(
                    self._parts,
                    directions[some],
                    slopes.along(directions[some], self._vectors, self._c, self._checked.rows),
                )
            )
        in_shift, ratio = found[len(moving)], K.shift / scale if K.extra is None else 1.0
        in_shift = _weighted([in_shift], [1 / scale])._replace(
            known=in_shift.known / scale + K.merging_slope(a, self._y)
        )
        # Scaling the variance and the noise together scales K, and leaves M as it is.
        in_variance = _weighted(found[-1:], [-ratio])
        known, whitened = K.n - float(dots(a, self._fitted).sum()), P.apply(self._fitted) if a.size else a
        in_variance = in_variance._replace(
            known=in_variance.known + known, whitened=in_variance.whitened + whitened
        )

        of_noise, measured, form = self._left_out(), self._measured, self._form
        bounds = [of_noise / scale, of_noise * ratio + form.rounding + form.truncation[0]]
        combination = _Combination(
            [in_shift, in_variance, *found[: len(moving)]],
            np.array([*bounds, *(of_noise * K.share_of(each) for each in moving)]),
            self._gram,
            math.sqrt(self._sampler.residual) + math.sqrt(measured.squared_norm if measured else 0),
            # It errs by 2·(K̇·a)ᵀ·K⁻¹·r for the residual r, and rᵀ·K⁻¹·r is the form's own error.
            2 * math.sqrt((form.truncation[1] - form.truncation[0]) / self._sampler.spectral_floor()),
            self._checked,
            measured.sample if measured else None,
        )
        units = np.diag([scale, *[1.0] * (1 + len(moving))])
        first, *others = map(combination, units)
        return Traces(first.times(1 / scale), tuple(others), combination=combination)

    def _onto(self, block: Floats) -> Floats:
        """Bᵀ·block."""
        return inner(self._P.B, block).astype(np.float64) if self._P.rank else np.zeros((0, block.shape[1]))

    def _in_span(self, small: Floats) -> Floats:
        B = self._P.B
        return times(B, np.ascontiguousarray(small, B.dtype)) if small.size else B[:, :0]

    def _parts(self, direction: Direction, slope: Slope) -> _Parts:
        block = np.hstack([self._spread[:, : self._cuts[1]], self._a])
        if isinstance(direction, Parameter):
            changed = self._P.K.kernel_operator.multiply_by(self._product, block, direction)
        else:
            changed = direction.astype(block.dtype)[:, None] * block
        # Each of these is cut as the vectors are, but for the last part of `changed`, which is K̇·a.
        (v, e, delta), spread, moved, (of_v, of_e, of_a), along, projected = (
            np.hsplit(each, self._cuts)
            for each in (
                self._vectors,
                self._spread,
                sparse_times(slope.G, self._images),
                changed,
                self._along,
                slope.projected,
            )
        )
        D_v = moved[0] + sparse_times(self._P.G, np.ascontiguousarray(of_v))
        controls = inner(v, D_v + moved[0]) - 2 * projected[0].T @ along[0]
        across = inner(delta, D_v) + inner(v, moved[2]).T - projected[2].T @ along[0] - along[2].T @ projected[0]
        means = np.zeros(len(controls))
        if e.size:
            # trace(Z·Ṅ·Zᵀ) is the mean of −eᵀ·Ṅ·e, and trace(J·(M − I)) that of eᵀ·(N − I)·ZᵀZ·Ḃ·c.
            means = 2 * (dots(projected[1], self._e_along) - dots(e, moved[1]) - dots(self._excess, slope.expanded))
            means -= dots(spread[1], of_e)

        known, whitened = (
            slope.logdet - float(dots(self._a, of_a).sum()),
            self._P.apply(of_a.copy()) if of_a.size else of_a,
        )
        of_products = self._of_products(direction, slope, block, changed)
        return _Parts(known, across + controls, controls, means, slope.diagonal_errors, *of_products, whitened)

    def _of_products(
        self, direction: Direction, slope: Slope, block: Floats, changed: Floats
    ) -> tuple[Floats, Floats]:
        if not self._measured:
            return np.zeros(0), np.zeros(0)
        P, rows, m = self._P, self._measured.sample.rows, self._cuts[0]
        # The sample's rows of Gᵀ·B·(I + BᵀB)⁻¹; and of what an error in each image is multiplied by.
        solved = (P.G_t[rows] @ P.B) @ P.inverse_capacitance
        moved = slope.G[:, rows].T @ self._vectors
        v, _, delta = np.hsplit(moved - solved @ slope.projected, self._cuts)
        e = np.hsplit(moved, self._cuts)[1] + P.G_t[rows] @ slope.expanded - solved @ self._onto(slope.expanded)
        of_forms = (np.hstack([delta + 2 * v, 0 * e, v]) * self._errors).sum(axis=1) / m
        of_controls = (np.hstack([2 * v, 2 * e, 0 * v]) * self._errors).sum(axis=1) / m
        if isinstance(direction, Parameter):
            (u, s, x), a = np.hsplit(self._spread[rows], self._cuts), self._a[rows]
            errors = changed[rows] - P.K.kernel_operator.multiply_rows(rows, block, direction)
            of_forms += (np.hstack([(x + u) / m, 0 * s, -a]) * errors).sum(axis=1)
            of_controls += (np.hstack([u, s, 0 * a]) * errors).sum(axis=1) / m
        return of_forms, of_controls

    def _left_out(self) -> float:
        """A bound on the effects of rounding that is not measured, and of skipped tiles."""
        P, system = self._P, self._sampler.system
        rounding = preconditioner_rounding(P.sensitivities) if P.precision.name == "float32" else system.rounding
        # An entry e^(−r²) that is left out changes 2·r² times as fast as it is large, and r² is under 50.
        return GROWTH * (rounding + P.form_rounding(self._a)) + 100 * (
            system.skipped + 2 * self._form.truncation[0]
        )

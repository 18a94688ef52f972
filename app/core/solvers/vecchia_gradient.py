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

import numpy as np

from app.core import cost_model
from app.core.arrays import Floats
from app.core.block_algebra import dots, inner, times
from app.core.interface.estimate import Estimate
from app.core.interface.result import Derivative
from app.core.kernels.parameters import GROWTH, Parameter, parameters
from app.core.krylov.product_error import RowSample, preconditioner_rounding
from app.core.krylov.rademacher import signs
from app.core.krylov.sampling_error import STANDARD_ERRORS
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


class Gradient:
    def __init__(
        self, P: Vecchia, factor: Factor, product: KernelProduct, sampler: SolvingSampler, solution: Solution | None
    ) -> None:
        self._P, self._factor, self._product, self._sampler = P, factor, product, sampler
        w, solved = sampler.solved()
        self._a, self._scatter, self._form = w[:, :0], 0.0, Estimate(0.0)
        if solution and solution.merged is not None:
            self._a, self._form = solution.merged[:, None], solution.form
            self._scatter = P.K.merge(solution.y)[1]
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
        P, K, form = self._P, self._P.K, self._form
        # K changes with the shift on the scale of its least eigenvalue, which may be far above the shift itself.
        scale = K.shift if K.repeats else max(K.shift, P.least_scale)
        directions: list[Direction] = [*parameters(K.kernel_operator.kernel), scale / K.copies]
        slopes, each, found = Slopes(P, self._factor), K.n * (P.rank + 2 * P.width) * P.B.itemsize, []
        for some in spans(len(directions), max(2, int(min(cost_model.FREE_BYTES, memory() / 8) / each))):
            batch = slopes.along(directions[some], self._vectors, self._c, self._checked.rows)
            found += list(map(self._derivative, directions[some], batch))
        *in_logs, in_noise = found
        in_shift = Derivative(in_noise.value + K.repeats - self._scatter, in_noise.std_error).times(1 / scale)
        # Scaling variance and shift together scales K, so variance·∂_variance + shift·∂_shift = n − yᵀ·K⁻¹·y.
        in_variance = Derivative(
            len(K.rows) - form.value - K.shift * in_shift.value,
            form.margin / STANDARD_ERRORS + K.shift * in_shift.std_error,
        )
        return Traces(in_shift, (in_variance, *in_logs))

    def _onto(self, block: Floats) -> Floats:
        """Bᵀ·block."""
        return inner(self._P.B, block).astype(np.float64) if self._P.rank else np.zeros((0, block.shape[1]))

    def _in_span(self, small: Floats) -> Floats:
        B = self._P.B
        return times(B, np.ascontiguousarray(small, B.dtype)) if small.size else B[:, :0]

    def _derivative(self, direction: Direction, slope: Slope) -> Derivative:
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

        # Unfinished solves, and solves with an approximate K, each leave a share of M⁻¹·S out.
        share = math.sqrt(self._sampler.residual) + math.sqrt(self._measured.squared_norm if self._measured else 0)
        trace = trace_of(across + controls, controls, self._gram, means, share)
        bound = self._checked.at_most(slope.diagonal_errors) + self._left_out(direction, of_a)
        if self._measured:
            bound += self._of_products(direction, slope, trace.slope, block, changed)
        return trace.derivative(slope.logdet - float(dots(self._a, of_a).sum()), bound)

    def _of_products(
        self, direction: Direction, slope: Slope, factor: float, block: Floats, changed: Floats
    ) -> float:
        """What the products' measured errors do to `across` + (1 − factor)·`controls` + factor·`means`."""
        assert self._measured
        P, rows, m = self._P, self._measured.sample.rows, self._cuts[0]
        # The sample's rows of Gᵀ·B·(I + BᵀB)⁻¹; and of what an error in each image is multiplied by.
        solved = (P.G_t[rows] @ P.B) @ P.inverse_capacitance
        moved = slope.G[:, rows].T @ self._vectors
        v, _, delta = np.hsplit(moved - solved @ slope.projected, self._cuts)
        e = np.hsplit(moved, self._cuts)[1] + P.G_t[rows] @ slope.expanded - solved @ self._onto(slope.expanded)
        terms = (np.hstack([delta + 2 * (1 - factor) * v, -2 * factor * e, v]) * self._errors).sum(axis=1) / m
        if isinstance(direction, Parameter):
            u, s, x = np.hsplit(self._spread[rows], self._cuts)
            errors = changed[rows] - P.K.kernel_operator.multiply_rows(rows, block, direction)
            terms += (np.hstack([(x + (1 - factor) * u) / m, -factor * s / m, -self._a[rows]]) * errors).sum(axis=1)
        return self._measured.sample.at_most(terms)

    def _left_out(self, direction: Direction, changed: Floats) -> float:
        """A bound on the effects of rounding that is not measured, of skipped tiles, and of the error in a."""
        P, system, form = self._P, self._sampler.system, self._form
        rounding = preconditioner_rounding(P.sensitivities) if P.precision.name == "float32" else system.rounding
        # An entry e^(−r²) that is left out changes 2·r² times as fast as it is large, and r² is under 50.
        bound = GROWTH * (rounding + P.form_rounding(self._a)) + 100 * (system.skipped + 2 * form.truncation[0])
        bound *= P.K.share_of(direction) if isinstance(direction, Parameter) else 1.0
        if not self._a.size:
            return bound
        # The form's derivative errs by 2·(K̇·a)ᵀ·K⁻¹·r for the residual r, and rᵀ·K⁻¹·r is the form's own error.
        moved, unsolved = P.apply(np.ascontiguousarray(changed)), form.truncation[1] - form.truncation[0]
        return bound + 2 * math.sqrt(float(dots(moved, moved)[0]) / self._sampler.spectral_floor() * unsolved)

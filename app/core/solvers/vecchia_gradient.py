"""The gradient for a kernel, with its preconditioner as the control variate.

log det K = log det P + trace log M at every θ, so its derivative is ∂ log det P + trace(M⁻¹·∂M). The first term
needs no probes and is nearly all of it. M stays near I as θ moves, so the second is small, and so is its variance.
Both are differences of a preconditioner that is rebuilt nearby, which needs no derivative of any kernel.
The splitting is that of Wenger, Pleiss, Hennig, Cunningham and Gardner, "Preconditioning for scalable Gaussian
process hyperparameter optimization", 2022.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from app.core.arrays import Floats, eps_of
from app.core.block_algebra import dots
from app.core.interface.estimate import Estimate
from app.core.interface.kernel import Kernel
from app.core.interface.result import Derivative
from app.core.kernels.parameters import GROWTH, parameters, steepness
from app.core.krylov.float32 import RowSample
from app.core.krylov.rademacher import signs
from app.core.krylov.sampling_error import STANDARD_ERRORS
from app.core.krylov.solving import SolvingSampler
from app.core.krylov.traces import Trace, solved_trace
from app.core.preconditioners.pivoted import smooth_factor
from app.core.preconditioners.vecchia import Vecchia
from app.core.solvers.base import Solution, Traces
from app.core.solvers.vecchia_bounds import CHECKED_ROWS, product_error

# The step in a parameter's logarithm, in float32.
_LONG_STEP = 0.01
# A one-sided difference is taken where its error is at most this share of n + yᵀ·K⁻¹·y.
_ONE_SIDED = 3e-5


def evaluations(kernel: Kernel, *, central: bool) -> int:
    """The matrices M that a gradient multiplies by. Each costs two products a probe, and one for a solve."""
    return 1 + (1 + len(parameters(kernel))) * (2 if central else 1)


class _Terms(NamedTuple):
    """What is differenced, at one value of the parameters, with the probes w and a = K⁻¹·y held."""

    #: log det P, and the quadratic form less a constant.
    known: Floats
    #: M·w, and for each probe an estimate of trace(M − I).
    image: Floats
    excess: Floats
    #: K·a.
    fitted: Floats
    #: In float32, for samples of the rows: the error in K·Wᵀ·w, and that in N's diagonal.
    product_errors: Floats
    diagonal_errors: Floats


class Differences:
    """`factor` is P's. `central` tells whether products can be spared for both sides, as float32 needs."""

    def __init__(
        self, P: Vecchia, factor: Floats, sampler: SolvingSampler, solution: Solution | None, *, central: bool
    ) -> None:
        self._P, self._factor, self._sampler, self._central = P, factor, sampler, central
        self._w, self._solved = sampler.solved()
        self._a, self._scatter, self._form = self._w[:, :0], 0.0, Estimate(0.0)
        if solution and solution.merged is not None:
            self._a, self._form = solution.merged[:, None], solution.form
            self._scatter = P.K.merge(solution.y)[1]
        self._z = signs(sampler.rng, P.rank, self._w.shape[1])
        self._steep, self._floor = steepness(P.K.kernel_operator.kernel), sampler.spectral_floor()
        self._size = P.K.n + abs(self._form.value)
        self._rounding = 2 * (sampler.estimate().rounding + self._form.rounding)
        self._samples: tuple[RowSample, RowSample] | None = None
        if measured := sampler.system.measured:
            self._samples = measured.sample, RowSample.drawn(P.sensitivities, CHECKED_ROWS, sampler.rng)
        self._here = self._terms(P)

    def traces(self) -> Traces:
        K, form = self._P.K, self._form
        kernel, shift = K.kernel_operator.kernel, K.shift
        # K changes with the shift on the scale of its least eigenvalue, which may be far above the shift itself.
        scale = shift if K.repeats else max(shift, self._P.least_scale)
        in_shift = self._derivative(lambda t: self._at(kernel, shift + scale * math.expm1(t))).times(1 / scale)
        in_logs = [self._derivative(lambda t, p=p: self._at(p.moved(t), shift)) for p in parameters(kernel)]  # type: ignore[misc]
        # Scaling variance and shift together scales K, so variance·∂_variance + shift·∂_shift = n − yᵀ·K⁻¹·y.
        in_variance = Derivative(
            len(K.rows) - form.value - shift * in_shift.value,
            form.margin / STANDARD_ERRORS + shift * in_shift.std_error,
        )
        return Traces(in_shift, (in_variance, *in_logs))

    def _at(self, kernel: Kernel, shift: float) -> Vecchia:
        """The preconditioner at nearby parameters, with the same pivots, neighbours and skipped tiles."""
        P, K = self._P, self._P.K.at(kernel, shift)
        precision, factor = P.precision, self._factor
        if K.operator is not P.K.operator:
            precision = replace(K.kernel_operator.at_precision(precision.dtype, 0.0), tiled_as=precision)
            factor = smooth_factor(K, precision, P.neighbourhoods.coarse_to_fine[: P.rank])
        return Vecchia(K, precision, factor, P.neighbourhoods, P.width)

    def _derivative(self, near: Callable[[float], Vecchia]) -> Derivative:
        """In t, for `near` the preconditioner at t."""
        if self._samples:
            return self._from_both_sides(near, _LONG_STEP / self._steep)
        curvature = self._size * (self._steep * GROWTH) ** 2 / 2
        step = math.sqrt(self._rounding / curvature)
        if self._central and step * curvature > _ONE_SIDED * self._size:
            step = min(_LONG_STEP, (self._rounding / self._size / GROWTH) ** (1 / 3))
            return self._from_both_sides(near, step / self._steep)
        step = min(step, _LONG_STEP)
        change = _slope(self._here, self._terms(near(step)), step)
        bound = step * curvature + self._rounding / step + self._left_out(change)
        return self._trace(change).derivative(float(change.known.sum()), bound)

    def _from_both_sides(self, near: Callable[[float], Vecchia], step: float) -> Derivative:
        """The error is a sixth of step² times the third derivative, which is gauged from the measured second."""
        behind, ahead = self._terms(near(-step)), self._terms(near(step))
        change = _slope(behind, ahead, 2 * step)
        bend = _slope(_slope(behind, self._here, step), _slope(self._here, ahead, step), step)
        trace = self._trace(change)
        left = self._solved - trace.slope * self._w
        probed = float(np.mean(dots(left, bend.image) + trace.slope * bend.excess))
        sizes = np.abs([*bend.known, probed, *change.known, trace.value]).sum()
        bound = step**2 / 6 * self._steep * GROWTH * float(sizes) + self._left_out(change)
        if self._samples:
            # A probe's sample errs by xᵀ·E·Wᵀ·w for this x, and log det P by what N's diagonal does.
            products, diagonal = self._samples
            x = self._P.apply_transposed(left)[products.rows]
            bound += products.at_most((x * change.product_errors).mean(axis=1))
            bound += diagonal.at_most(change.diagonal_errors)
            # A change of under one rounding is lost whole, and may lie in too few rows for any to be drawn.
            unseen = 3 / CHECKED_ROWS * float(self._P.sensitivities.sum())
            bound += unseen * eps_of(np.float32) / step
        else:
            bound += self._rounding / step / 2
        return trace.derivative(float(change.known.sum()), bound)

    def _trace(self, change: _Terms) -> Trace:
        return solved_trace(self._w, self._solved, change.image, change.excess, self._sampler.residual)

    def _left_out(self, change: _Terms) -> float:
        """A bound on the effect of tiles that products skip, and of the error in a."""
        # An entry e^(−r²) that is left out changes 2·r² times as fast as it is large, and r² is under 50.
        skipped = self._sampler.system.skipped + 2 * self._form.truncation[0]
        if not self._a.size:
            return 100 * skipped
        # The form's derivative errs by 2·(∂K·a)ᵀ·K⁻¹·r for the residual r, and rᵀ·K⁻¹·r is the form's own error.
        moved = self._P.apply(np.ascontiguousarray(change.fitted))
        unsolved = self._form.truncation[1] - self._form.truncation[0]
        return 100 * skipped + 2 * math.sqrt(float(dots(moved, moved)[0]) / self._floor) * math.sqrt(unsolved)

    def _terms(self, P: Vecchia) -> _Terms:
        w, a, count, samples = self._w, self._a, self._w.shape[1], self._samples
        u = P.apply_transposed(w)
        spread, known = P.excess_parts(self._z) if P.rank else (u[:, :0], np.zeros(count))
        products = P.K.multiply(P.precision, np.hstack([u, spread, a]))
        Ku, K_spread, Ka = np.split(products, [count, count + spread.shape[1]], axis=1)
        scatter = self._scatter * self._P.K.shift / P.K.shift if self._scatter else 0.0
        return _Terms(
            np.array([P.logdet, scatter - float(dots(a, Ka).sum())]),
            P.apply(np.ascontiguousarray(Ku)),
            known - dots(spread, K_spread) if P.rank else known,
            Ka.copy(),
            product_error(P.K, samples[0]).errors(u, Ku) if samples else np.empty(0),
            P.diagonal_errors(samples[1].rows) if samples else np.empty(0),
        )


def _slope(first: _Terms, second: _Terms, step: float) -> _Terms:
    return _Terms(*((after - before) / step for before, after in zip(first, second, strict=True)))

"""The gradient for a kernel, with its preconditioner as the control variate.

log det K = log det P + trace log M at every θ, so its derivative is ∂ log det P + trace(M⁻¹·∂M). The first term
needs no probes and is nearly all of it. M stays near I as θ moves, so the second is small, and so is its variance.
Both are differences of a preconditioner that is rebuilt nearby, which needs no derivative of any kernel.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from app.core.arrays import Floats, eps_of
from app.core.auto.system import CHECKED_ROWS, product_error
from app.core.estimate import Estimate
from app.core.estimators.float32 import RowSample
from app.core.estimators.rademacher import signs
from app.core.estimators.sampling_error import STANDARD_ERRORS
from app.core.fitting.held import Held
from app.core.fitting.parameters import GROWTH, assemble, parameters, steepness
from app.core.fitting.solving import SolvingSampler
from app.core.fitting.traces import Trace, solved_trace
from app.core.kernel import Kernel
from app.core.preconditioners.vecchia import dots
from app.core.result import Derivative, Gradient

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


class _Differences:
    def __init__(
        self, held: Held, sampler: SolvingSampler, a: Floats | None, scatter: float, form: Estimate, central: bool
    ) -> None:
        self._held, self._sampler, self._scatter, self._form, self._central = held, sampler, scatter, form, central
        self._w, self._solved = sampler.solved()
        self._a = self._w[:, :0] if a is None else a
        self._z = signs(sampler.run.rng, held.P.rank, self._w.shape[1])
        self._steep, self._floor = steepness(held.covariance.kernel_operator.kernel), sampler.spectral_floor()
        self._size = held.covariance.operator.n + abs(form.value)
        self._rounding = 2 * (sampler.estimate().rounding + form.rounding)
        self._samples: tuple[RowSample, RowSample] | None = None
        if measured := sampler.system.measured:
            self._samples = measured.sample, RowSample.drawn(held.P.sensitivities, CHECKED_ROWS, sampler.run.rng)
        self._here = self._terms(held)

    def derivative(self, near: Callable[[float], Held]) -> Derivative:
        """In t, for `near` the matrix and preconditioner at t."""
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

    def _from_both_sides(self, near: Callable[[float], Held], step: float) -> Derivative:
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
            x = self._held.P.apply_transposed(left)[products.rows]
            bound += products.at_most((x * change.product_errors).mean(axis=1))
            bound += diagonal.at_most(change.diagonal_errors)
            # A change of under one rounding is lost whole, and may lie in too few rows for any to be drawn.
            unseen = 3 / CHECKED_ROWS * float(self._held.P.sensitivities.sum())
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
        moved = self._held.P.apply(np.ascontiguousarray(change.fitted))
        unsolved = self._form.truncation[1] - self._form.truncation[0]
        return 100 * skipped + 2 * math.sqrt(float(dots(moved, moved)[0]) / self._floor) * math.sqrt(unsolved)

    def _terms(self, near: Held) -> _Terms:
        P, w, a, count, samples = near.P, self._w, self._a, self._w.shape[1], self._samples
        u = P.apply_transposed(w)
        spread, known = P.excess_parts(self._z) if P.rank else (u[:, :0], np.zeros(count))
        Ku, K_spread, Ka = np.split(
            near.multiply(np.hstack([u, spread, a])), [count, count + spread.shape[1]], axis=1
        )
        left_over = self._scatter / near.covariance.shift if self._scatter else 0.0
        return _Terms(
            np.array([near.logdet, left_over - float(dots(a, Ka).sum())]),
            P.apply(np.ascontiguousarray(Ku)),
            known - dots(spread, K_spread) if P.rank else known,
            Ka.copy(),
            product_error(near.covariance, samples[0]).errors(u, Ku) if samples else np.empty(0),
            P.diagonal_errors(samples[1].rows) if samples else np.empty(0),
        )


def _slope(first: _Terms, second: _Terms, step: float) -> _Terms:
    return _Terms(*((after - before) / step for before, after in zip(first, second, strict=True)))


def gradient(
    held: Held, sampler: SolvingSampler, a: Floats | None, scatter: float, form: Estimate, *, central: bool
) -> Gradient:
    """`a` is K⁻¹·y as a column, `scatter` what merging left of y, and `form` the whole quadratic form.

    `central` tells whether there are products to spare for differences from both sides, as float32 needs.
    """
    covariance, derivative = held.covariance, _Differences(held, sampler, a, scatter, form, central).derivative
    kernel, shift = covariance.kernel_operator.kernel, covariance.shift
    # K changes with the shift on the scale of its least eigenvalue, which may be far above the shift itself.
    scale = shift if covariance.repeats else max(shift, held.P.least_scale)
    in_shift = derivative(lambda t: held.at(kernel, shift + scale * math.expm1(t))).times(1 / scale)
    in_logs = [derivative(lambda t, p=p: held.at(p.moved(t), shift)) for p in parameters(kernel)]  # type: ignore[misc]
    # Scaling the variance and the shift together scales K, so variance·∂_variance + shift·∂_shift = n − yᵀ·K⁻¹·y.
    in_variance = Derivative(
        len(covariance.rows) - form.value - shift * in_shift.value,
        form.reach / STANDARD_ERRORS + shift * in_shift.std_error,
    )
    return assemble(kernel, in_shift, in_variance, in_logs)

"""The gradient for a kernel, with its preconditioner as the control variate.

log det K = log det P + trace log M at every θ, so its derivative is ∂ log det P + trace(M⁻¹·∂M). The first term
needs no probes and is nearly all of it. M stays near I as θ moves, so the second is small, and so is its variance.
Both are differences of a preconditioner that is rebuilt nearby, which needs no derivative of any kernel.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from app.core.arrays import Floats
from app.core.auto.system import CHECKED_ROWS, product_error
from app.core.estimate import Estimate
from app.core.estimators.float32 import RowSample
from app.core.estimators.rademacher import signs
from app.core.estimators.sampling_error import STANDARD_ERRORS
from app.core.fitting.held import Held
from app.core.fitting.parameters import GROWTH, assemble, parameters, steepness
from app.core.fitting.solving import SolvingSampler
from app.core.fitting.traces import solved_trace
from app.core.kernel import Kernel
from app.core.preconditioners.vecchia import dots
from app.core.result import Derivative, Gradient

# The step in a parameter's logarithm, in float32.
_LONG_STEP = 0.01
# A one-sided difference is taken where its error is at most this share of n + yᵀ·K⁻¹·y.
_ONE_SIDED = 3e-5


def evaluations(kernel: Kernel) -> int:
    """The matrices M that a gradient multiplies by. Each costs two products a probe, and one for a solve."""
    return 2 + len(parameters(kernel))


class _Terms(NamedTuple):
    """What is differenced, at one value of the parameters, with the probes w and a = K⁻¹·y held."""

    #: log det P, and the quadratic form less a constant.
    known: Floats
    #: M·w, and for each probe an estimate of trace(M − I).
    image: Floats
    excess: Floats
    #: K·a.
    fitted: Floats
    #: In float32: a sample of the rows of the error in K·Wᵀ·w.
    errors: Floats


class _Differences:
    def __init__(
        self, held: Held, sampler: SolvingSampler, a: Floats | None, scatter: float, form: Estimate
    ) -> None:
        self._held, self._sampler, self._scatter, self._form = held, sampler, scatter, form
        self._w, self._solved = sampler.solved()
        self._a = self._w[:, :0] if a is None else a
        self._z = signs(sampler.run.rng, held.P.rank, self._w.shape[1])
        self._steep, self._floor = steepness(held.covariance.kernel_operator.kernel), sampler.spectral_floor()
        self._size = held.covariance.operator.n + abs(form.value)
        self._rows = sampler.system.measured and sampler.system.measured.sample
        self._here = self._terms(held)

    def derivative(self, near: Callable[[float], Held]) -> Derivative:
        """In t, for `near` the matrix and preconditioner at t."""
        return self._in_float32(near, self._rows) if self._rows else self._in_float64(near)

    def _in_float64(self, near: Callable[[float], Held]) -> Derivative:
        here, steep = self._here, self._steep
        rounding = 2 * (self._sampler.system.rounding + self._form.rounding)
        curvature = self._size * (steep * GROWTH) ** 2 / 2
        step = math.sqrt(rounding / curvature)
        # A budget has no products set aside for the other side.
        if step * curvature < _ONE_SIDED * self._size or self._sampler.run.options.budget:
            change, bound = _slope(here, self._terms(near(step)), step), step * curvature
        else:
            step = min(_LONG_STEP, (rounding / self._size / GROWTH) ** (1 / 3)) / steep
            behind, ahead = self._terms(near(-step)), self._terms(near(step))
            change = _slope(behind, ahead, 2 * step)
            bend = float(np.abs(ahead.known - 2 * here.known + behind.known).sum())
            bound = steep * GROWTH * (bend + step**2 * float(np.abs(change.known).sum())) / 6
        trace = solved_trace(self._w, self._solved, change.image, change.excess, self._sampler.residual)
        return trace.derivative(float(change.known.sum()), bound + rounding / step + self._left_out(change))

    def _in_float32(self, near: Callable[[float], Held], sample: RowSample) -> Derivative:
        """The step is long, so the large term, log det P, is differenced from both sides."""
        held, step = self._held, _LONG_STEP / self._steep
        checked = RowSample.drawn(held.P.sensitivities, CHECKED_ROWS, self._sampler.run.rng)
        other = near(-step)
        behind, diagonal = other.logdet, other.P.diagonal_errors(checked.rows)
        del other
        other = near(step)
        change = _slope(self._here, self._terms(other), step)
        trace = solved_trace(self._w, self._solved, change.image, change.excess, self._sampler.residual)
        # The error of log det P is that of N's diagonal; that of a probe's sample is xᵀ·E·Wᵀ·w, for this x.
        x = held.P.apply_transposed(self._solved - trace.slope * self._w)[sample.rows]
        bound = checked.at_most(other.P.diagonal_errors(checked.rows) - diagonal) / (2 * step)
        bound += sample.at_most((x * change.errors).mean(axis=1))
        bend = abs(other.logdet - 2 * held.logdet + behind)
        bound += self._steep * (GROWTH * bend / 6 + 2 * step * abs(trace.value))
        known = (other.logdet - behind) / (2 * step)
        return trace.derivative(known, bound + self._left_out(change))

    def _left_out(self, change: _Terms) -> float:
        """A bound on the effect of tiles that products skip, and of the error in a."""
        # An entry e^(−r²) that is left out changes 2·r² times as fast as it is large, and r² is under 50.
        skipped = self._sampler.system.skipped + 2 * self._form.truncation[0]
        if not self._a.size:
            return 100 * skipped
        # The form's derivative errs by 2·(∂K·a)ᵀ·K⁻¹·r for the residual r, and rᵀ·K⁻¹·r is the form's own error.
        moved = self._held.P.apply(np.ascontiguousarray(change.fitted))
        unsolved = self._form.truncation[1] - self._form.truncation[0]
        return 100 * skipped + 2 * math.sqrt(float(dots(moved, moved)[0]) / self._floor * unsolved)

    def _terms(self, near: Held) -> _Terms:
        P, w, a, count = near.P, self._w, self._a, self._w.shape[1]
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
            product_error(near.covariance, self._rows).errors(u, Ku) if self._rows else np.empty(0),
        )


def _slope(first: _Terms, second: _Terms, step: float) -> _Terms:
    return _Terms(*((after - before) / step for before, after in zip(first, second, strict=True)))


def gradient(held: Held, sampler: SolvingSampler, a: Floats | None, scatter: float, form: Estimate) -> Gradient:
    """`a` is K⁻¹·y as a column, `scatter` what merging left of y, and `form` the whole quadratic form."""
    covariance, derivative = held.covariance, _Differences(held, sampler, a, scatter, form).derivative
    kernel, shift = covariance.kernel_operator.kernel, covariance.shift
    # K changes with the shift on the scale of its least eigenvalue, which may be far above the shift itself.
    scale = shift if covariance.repeats else max(shift, held.P.least_scale)
    in_shift = derivative(lambda t: held.at(kernel, shift + scale * math.expm1(t))).times(1 / scale)
    in_logs = [derivative(lambda t, p=p: held.at(p.moved(t), shift)) for p in parameters(kernel)]  # type: ignore[misc]
    degree = Derivative(len(covariance.rows) - form.value, form.reach / STANDARD_ERRORS)
    return assemble(kernel, shift, degree, in_shift, in_logs)

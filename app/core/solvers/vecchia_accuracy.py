"""How accurate the products beside a Vecchia preconditioner are made. Their effect is then bounded or measured."""

import math

import numpy as np

from app.core import cost_model
from app.core.kernels.parameters import parameters
from app.core.operators.products import Accuracy
from app.core.preconditioners.vecchia import Vecchia
from app.core.request import Request

# Under a plan, what changes abruptly between calls (tiles left out, Lanczos steps) is kept this small.
_PLAN_SKIPPED, PLAN_RESIDUAL = 1e-2, 1e-6
# What skipped tiles may do to the value where there is a gradient, on which they weigh far more.
_GRADIENT_SKIPPED = 1e-4
# The Frobenius norm of a far field's error relative to K. Any value needs it under 1, so that M̃ stays definite. A
# gradient's error is that times the probes' own scatter. A plan, and the gradient of a quadratic form, need far
# less.
_VALUE_NORM, _GRADIENT_NORM, _SMOOTH_NORM = 1.0, 0.1, 0.01
# How much finer each attempt makes the far field. After these there is none.
_FINER = 1.0, 30.0, 1e4


def accuracy_for(P: Vecchia, request: Request, tolerance: float, attempt: int) -> Accuracy:
    attempt = max(attempt, request.first_attempt)
    far_field = _far_field(P, request, tolerance) / _FINER[attempt] if attempt < len(_FINER) else 0.0
    moving = parameters(P.K.kernel_operator.kernel) if request.gradient else []
    return Accuracy(_skipped(P, request, tolerance), far_field, tuple(moving))


def _skipped(P: Vecchia, request: Request, tolerance: float) -> float:
    K, error = P.K, tolerance * (0.01 if request.needs_solves else cost_model.SKIPPED_SHARE)
    error = _PLAN_SKIPPED if request.options.plan else error
    error = min(error, _GRADIENT_SKIPPED) if request.gradient else error
    if request.y is not None and K.shift:
        # Leaving out E moves the quadratic form by up to ‖E‖·‖y / noise‖². A value has room for more of that.
        moved = float(np.square(K.merge(request.y[:, :1])[0][:, 0] / K.noise).sum()) / K.inverse_norm
        error /= max(1.0, moved if request.gradient else moved / 100)
    return K.may_skip(error)


def _far_field(P: Vecchia, request: Request, tolerance: float) -> float:
    """An error in a row weighs as K⁻¹'s diagonal does; and in a quadratic form, as the square of K⁻¹·y."""
    n, weight, norm = P.K.n, float(P.inverse_diagonal.mean()), _GRADIENT_NORM if request.gradient else _VALUE_NORM
    if request.y is not None:
        solution = P.apply_transposed(P.apply(P.K.merge(request.y[:, :1])[0]))
        # One column does not average its errors as the probes do.
        weight, tolerance = max(weight, float(np.square(solution).mean())), tolerance / 8
    if request.options.plan:
        return _SMOOTH_NORM / math.sqrt(n) / weight
    norm = _SMOOTH_NORM if request.gradient and request.y is not None else norm
    return min(cost_model.FAR_SHARE * tolerance / n, norm / math.sqrt(n)) / weight

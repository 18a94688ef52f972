"""A result's gradient and inverse diagonal, from the traces ∂ log det K = trace(K⁻¹·∂K)."""

import math
from dataclasses import replace

import numpy as np

from app.core.interface.refusals import out_of_range
from app.core.interface.result import Gradient, Notice, Result
from app.core.kernels.parameters import parameters
from app.core.operators.kernel import KernelOperator
from app.core.operators.shifted import Shifted
from app.core.selected import Selected
from app.core.solvers.base import Traces

_NO_GRADIENT = Notice("no_gradient", "The time limit came before the gradient or the inverse. Raise `time_limit`.")
_UNFINISHED = Notice(
    "solve_unfinished",
    "A solve with the matrix stopped short. The interval allows for that, but a gradient may be off by "
    "more than its standard error. Raise `budget`, `time_limit` or `shift`.",
)


def with_traces(
    result: Result, F: Selected, traces: Traces | None, *, solved: bool = True, interrupted: bool = True
) -> Result:
    """The result with its gradient and plan, and with warnings if they, or a solve, are not complete."""
    lacking: tuple[Notice, ...] = ()
    if (F.request.gradient or F.request.inverse_diagonal) and traces is None and interrupted:
        lacking = (_NO_GRADIENT,)
    elif not solved or (traces and not traces.converged):
        lacking = (_UNFINISHED,)
    return replace(
        result,
        converged=result.converged and not lacking,
        warnings=result.warnings + lacking,
        gradient=_gradient(F.K, traces) if traces and F.request.gradient else None,
        plan=F.plan,
    )


def without_gradient(result: Result) -> Result:
    """For one that time did not allow."""
    return replace(result, converged=False, warnings=tuple(dict.fromkeys((*result.warnings, _NO_GRADIENT))))


def _gradient(K: Shifted, traces: Traces) -> Gradient:
    """From derivatives in the parameters' logarithms to those in the parameters themselves."""
    named = []
    if isinstance(K.operator, KernelOperator):
        kernel = K.operator.kernel
        values = [("variance", kernel.variance), *((p.name, p.value) for p in parameters(kernel))]
        named = [(name, trace.times(1 / value)) for (name, value), trace in zip(values, traces.kernel, strict=True)]
    if not all(
        math.isfinite(part.value + part.std_error)
        for part in [traces.shift, *traces.weights, *(part for _, part in named)]
    ):
        raise out_of_range("The gradient overflowed")
    return Gradient(
        shift=traces.shift,
        variance=named[0][1] if named else None,
        lengthscale=tuple(part for name, part in named if name == "lengthscale"),
        term_variance=tuple(part for name, part in named if name == "term_variance"),
        weights=traces.weights,
    )


def with_diagonal(result: Result, traces: Traces) -> Result:
    assert traces.diagonal is not None
    if not np.isfinite(traces.diagonal).all():
        raise out_of_range("The inverse overflowed")
    notices = result.warnings
    if (share := traces.diagonal_error) > 1e-6:
        message = (
            f"Rounding may have moved the entries of `inverse_diagonal` by the share {share:.1g} of their size."
        )
        notices += (Notice("rounding", message),)
    return replace(result, inverse_diagonal=tuple(traces.diagonal.tolist()), warnings=notices)

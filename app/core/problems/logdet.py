"""log det K for K = H + shift·I, and its derivatives ∂ log det K = trace(K⁻¹·∂K)."""

import math
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from app.core.interface.options import Options
from app.core.interface.refusals import out_of_range
from app.core.interface.result import Gradient, Notice, Result
from app.core.kernels.parameters import parameters
from app.core.operators.kernel import KernelOperator
from app.core.operators.shifted import Shifted
from app.core.problems.report import report
from app.core.problems.running import as_shifted, computing, given, in_time, new_request
from app.core.select import Selector
from app.core.selected import Selected
from app.core.solvers.base import Traces

_NO_GRADIENT = Notice("no_gradient", "The time limit came before the gradient. Raise `time_limit`.")
_UNFINISHED = Notice(
    "solve_unfinished",
    "A solve with the matrix stopped short. The interval allows for that, but a gradient may be off by "
    "more than its standard error. Raise `budget`, `time_limit` or `shift`.",
)


def logdet(matrix: Any, options: Options | None = None, *, noise: ArrayLike | None = None) -> Result:
    """log det(H + diag(noise) + shift·I), for H a KernelMatrix, an array, a sparse matrix or a LinearOperator.

    Raises InputError for what cannot be answered, and TooLargeError before taking too much memory.

    >>> import numpy as np
    >>> round(logdet(np.array([[2, 1], [1, 2]]), Options(shift=1)).logdet, 6)
    2.079442
    """
    options = given(options)
    with computing(options) as clock:
        K, _ = as_shifted(matrix, options, noise)
        K.check_diagonal()
        request, traces = new_request(options, clock, K.operator.work), None
        F = Selected(Selector(), K, request)

        def work() -> Result:
            nonlocal traces
            traces = F.traces() if options.gradient else None
            return with_traces(report(K, request, F.logdet(), F.history), F, traces)

        def so_far() -> Result:
            return with_traces(report(K, request, F.so_far, F.history, interrupted=True), F, traces)

        return in_time(clock, lambda: (request.matvecs, F.best.estimate if F.best else None), work, so_far)


def with_traces(
    result: Result, F: Selected, traces: Traces | None, *, solved: bool = True, interrupted: bool = True
) -> Result:
    """The result with its gradient and plan, and with warnings if they, or a solve, are not complete."""
    lacking: tuple[Notice, ...] = ()
    if F.request.gradient and traces is None and interrupted:
        lacking = (_NO_GRADIENT,)
    elif not solved or (traces and not traces.converged):
        lacking = (_UNFINISHED,)
    return replace(
        result,
        converged=result.converged and not lacking,
        warnings=result.warnings + lacking,
        gradient=_gradient(F.K, traces) if traces else None,
        plan=F.plan,
    )


def _gradient(K: Shifted, traces: Traces) -> Gradient:
    """From derivatives in the parameters' logarithms to those in the parameters themselves."""
    named = []
    if isinstance(K.operator, KernelOperator):
        kernel = K.operator.kernel
        values = [("variance", kernel.variance), *((p.name, p.value) for p in parameters(kernel))]
        named = [(name, trace.times(1 / value)) for (name, value), trace in zip(values, traces.kernel, strict=True)]
    if not all(math.isfinite(part.value + part.std_error) for _, part in [("shift", traces.shift), *named]):
        raise out_of_range("The gradient overflowed")
    return Gradient(
        shift=traces.shift,
        variance=named[0][1] if named else None,
        lengthscale=tuple(part for name, part in named if name == "lengthscale"),
        term_variance=tuple(part for name, part in named if name == "term_variance"),
    )

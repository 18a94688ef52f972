"""The log marginal likelihood of a zero-mean Gaussian process: −(yᵀ·K⁻¹·y + log det K + n·log 2π) / 2."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from app.core import cost_model
from app.core.arrays import EPS, Floats
from app.core.interface.estimate import Estimate, combine
from app.core.interface.options import Options
from app.core.interface.plan import Plan
from app.core.interface.result import Diagnostics, Gradient, Notice
from app.core.operators.kernel import KernelMatrix
from app.core.operators.shifted import Shifted
from app.core.problems.logdet import with_traces
from app.core.problems.report import report
from app.core.problems.running import as_operator, computing, given, in_time, new_request, numbers
from app.core.request import Outcome, Request, Tolerance
from app.core.select import Selector
from app.core.selected import Selected
from app.core.solvers.base import Solution
from app.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Likelihood:
    """The log marginal likelihood, with an interval that covers the errors of both its terms."""

    log_likelihood: float
    std_error: float
    interval: tuple[float, float]
    confidence: float
    converged: bool
    logdet: float
    quadratic_form: float
    n: int
    shift: float
    seed: int
    diagnostics: Diagnostics
    warnings: tuple[Notice, ...]
    gradient: Gradient | None
    plan: Plan | None


def likelihood(matrix: KernelMatrix, y: ArrayLike, options: Options | None = None) -> Likelihood:
    """The log marginal likelihood of one observation at each point, with `options.shift` as the noise variance.

    The standard error, interval, gradient and tolerances all refer to `log_likelihood`.

    >>> from app.core import Kernel
    >>> found = likelihood(KernelMatrix(Kernel("rbf"), [0, 1]), [0.5, -0.5], Options(shift=0.1, gradient=True))
    >>> round(found.log_likelihood, 6), round(found.gradient.shift.value, 6)
    (-2.258578, -0.279583)
    """
    options = given(options)
    if not isinstance(matrix, KernelMatrix):
        raise InputError("invalid_matrix", "A likelihood needs points and a kernel. Pass a KernelMatrix.")
    with computing(options) as clock:
        K, selector = Shifted(as_operator(matrix, options), options.shift), Selector()
        K.check_diagonal()
        y = _checked(y, K.n)
        request = _with_default_method(selector, K, replace(new_request(options, clock, K.operator.work), y=y))
        # K ⪰ shift·I bounds the quadratic form before any work.
        most = float(y @ y) / (K.shift or EPS * float(K.diagonal.min()))
        solution, traces = Solution(y, 0 * y, Estimate(0.0, truncation=(0.0, most)), converged=False), None
        F = Selected(selector, K, replace(request, tolerance=_for_logdet(request.options, solution)))

        def total(logdet: Outcome) -> Estimate:
            return combine([logdet.estimate, solution.form], [-0.5, -0.5], -0.5 * K.n * math.log(2 * math.pi))

        def answer(logdet: Outcome, *, interrupted: bool) -> Likelihood:
            judged = replace(request, tolerance=_for_logdet(request.options, solution))
            result, estimate = report(K, judged, logdet, F.history, interrupted=interrupted), total(logdet)
            if not all(map(math.isfinite, estimate.interval)):
                raise InputError(
                    "out_of_range", "yᵀ·K⁻¹·y overflows. Scale `y` down, or the variance and `shift` up."
                )
            result = with_traces(result, F, traces, solved=solution.converged)
            gradient = result.gradient and result.gradient.times(-0.5)
            result = replace(result, std_error=estimate.std_error, interval=estimate.interval, gradient=gradient)
            return Likelihood(**vars(result), log_likelihood=estimate.value, quadratic_form=solution.form.value)

        def work() -> Likelihood:
            nonlocal solution, traces
            solution = F.solve(y)
            traces = F.traces(solution) if options.gradient else None
            return answer(F.logdet(_for_logdet(request.options, solution)), interrupted=False)

        def state() -> tuple[int, Estimate | None]:
            return request.matvecs, total(F.best) if F.best and solution.converged else None

        return in_time(clock, state, work, lambda: answer(F.so_far, interrupted=True))


def _for_logdet(options: Options, solution: Solution) -> Tolerance:
    """What the likelihood's tolerance leaves for the log-determinant. Until it is known, yᵀ·K⁻¹·y is taken as n."""
    n, form = len(solution.y), solution.form

    def tolerance(logdet: float) -> float | None:
        if (allowed := options.tolerance(-(logdet + (form.value or n) + n * math.log(2 * math.pi)) / 2)) is None:
            return None
        # The likelihood passes through 0 at no special point, so the default has a floor.
        allowed = allowed if options.has_tolerance else max(allowed, 2e-4 * n)
        return max(0.0, 2 * allowed - (form.margin if solution.converged else 0.0))

    return tolerance


def _with_default_method(selector: Selector, K: Shifted, request: Request) -> Request:
    """Exact where that is cheap, since it is smooth and needs no plan; otherwise auto.

    A solve needs auto's preconditioner anyway, so the paper's methods run only when their fields ask for them.
    """
    options = request.options
    if request.method == "auto" or options.method or options.budget or options.beta or options.lanczos_steps:
        return request
    cheap = selector.exact_seconds(K, replace(request, gradient=False)) < cost_model.EXACT_LIKELIHOOD
    options = replace(
        options, method="exact" if cheap and selector.exact_seconds(K, request) < math.inf else "auto"
    )
    return replace(request, options=options, method=options.chosen_method)


def _checked(y: ArrayLike, n: int) -> Floats:
    values = numbers("y", y)
    if values.shape != (n,):
        raise InputError(
            "length_mismatch", f"`y` has {values.size:,} values, but there are {n:,} points. Send one for each."
        )
    if not (np.abs(values) < 1e100).all():
        k = int(np.argmin(np.abs(values) < 1e100))
        raise InputError("out_of_range", f"`y[{k}]` is {values[k]}. Send finite values, scaled to be under 1e100.")
    return values

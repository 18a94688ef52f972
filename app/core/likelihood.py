"""The log marginal likelihood of a zero-mean Gaussian process: −(yᵀ·K⁻¹·y + log det K + n·log 2π) / 2."""

import math
import time
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from app.core import costs
from app.core.answering import check_diagonal, from_diagonal, in_time, working
from app.core.arrays import EPS, Floats
from app.core.compute import conclude
from app.core.estimate import Estimate, combine
from app.core.fitting.choice import fit
from app.core.fitting.findings import Findings
from app.core.operators.kernel import KernelMatrix, KernelOperator
from app.core.options import Options
from app.core.plan import Plan
from app.core.result import Diagnostics, Gradient, Notice
from app.core.run import Outcome, Run
from app.errors import InputError

# Unless told otherwise, a factorisation that costs less than this is taken: it is smooth, and needs no plan.
_EXACT_COST = 1.0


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


def likelihood(matrix: KernelMatrix, y: ArrayLike, options: Options) -> Likelihood:
    started = time.monotonic()
    with working(started, options) as deadline:
        operator = KernelOperator(matrix)
        run = Run(operator, _with_method(options, operator.n), started)
        check_diagonal(run)
        observed = _checked(y, operator.n)
        # K ⪰ shift·I bounds the quadratic form before any work.
        most = float(observed @ observed) / (options.shift or EPS * float(operator.diagonal.min()))
        findings = Findings(observed, Estimate(0.0, truncation=(0.0, most)), solved=False)

        def total(logdet: Estimate) -> Estimate:
            return combine([logdet, findings.quadratic], [-0.5, -0.5], -0.5 * operator.n * math.log(2 * math.pi))

        def accuracy(logdet: float) -> float | None:
            """What the likelihood's tolerance leaves for the log-determinant. A good fit has yᵀ·K⁻¹·y near n."""
            quadratic = findings.quadratic.value or operator.n
            tolerance = run.options.tolerance(-(logdet + quadratic + operator.n * math.log(2 * math.pi)) / 2)
            if tolerance is None:
                return None
            # The likelihood passes through 0 at no special point, so the default has a floor.
            tolerance = tolerance if options.has_tolerance else max(tolerance, 2e-4 * operator.n)
            return max(0.0, 2 * tolerance - (findings.quadratic.reach if findings.solved else 0.0))

        def finish(outcome: Outcome, timed_out: bool) -> Likelihood:
            result, estimate = conclude(run, outcome, findings, timed_out=timed_out), total(outcome.estimate)
            gradient = result.gradient and result.gradient.times(-0.5)
            result = replace(result, std_error=estimate.std_error, interval=estimate.interval, gradient=gradient)
            return Likelihood(
                **vars(result), log_likelihood=estimate.value, quadratic_form=findings.quadratic.value
            )

        run.accuracy = accuracy
        return in_time(
            deadline,
            lambda: (operator.work.matvecs, total(run.best.estimate) if run.best and findings.solved else None),
            lambda: finish(fit(run, findings), run.late and options.has_tolerance),
            lambda: finish(run.best or from_diagonal(run), True),
        )


def _with_method(options: Options, n: int) -> Options:
    """A solve needs auto's preconditioner anyway, so the sketch methods run only when their fields ask for them."""
    if options.chosen_method == "auto" or options.method or options.budget or options.beta or options.lanczos_steps:
        return options
    small = costs.dense_cholesky(n) < min(_EXACT_COST, (options.time_limit or math.inf) / 8)
    return replace(options, method="exact" if small else "auto")


def _checked(y: ArrayLike, n: int) -> Floats:
    values = np.asarray(y, np.float64)
    if values.shape != (n,):
        raise InputError(
            "length_mismatch", f"`y` has {values.size:,} values, but there are {n:,} points. Send one for each."
        )
    if not (np.abs(values) < 1e100).all():
        k = int(np.argmin(np.abs(values) < 1e100))
        raise InputError("out_of_range", f"`y[{k}]` is {values[k]}. Send finite values, scaled to be under 1e100.")
    return values

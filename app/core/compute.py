"""The library's entry: from a matrix and options to a result."""

import math
import time
from dataclasses import replace
from typing import Any

from app.core.answering import answer, check_diagonal, from_diagonal, in_time, make_operator, working
from app.core.fitting.choice import fit
from app.core.fitting.findings import Findings
from app.core.options import Options
from app.core.refusals import out_of_range
from app.core.result import Gradient, Result
from app.core.run import Outcome, Run
from app.core.verdict import judge


def logdet(matrix: Any, options: Options | None = None) -> Result:
    """log det(H + shift·I), for H a KernelMatrix, a NumPy array, or a SciPy sparse matrix or LinearOperator.

    Raises InputError for what cannot be answered, and TooLargeError before taking too much memory.
    """
    options, started = options or Options(), time.monotonic()
    with working(started, options) as deadline:
        operator, findings = make_operator(matrix, options), Findings()
        run = Run(operator, options, started, spent=operator.work.matvecs)
        check_diagonal(run)

        def work() -> Result:
            outcome = fit(run, findings) if options.gradient or options.plan else answer(run)
            return conclude(run, outcome, findings, timed_out=run.late and options.has_tolerance)

        return in_time(
            deadline,
            lambda: (run.operator.work.matvecs, run.best.estimate if run.best else None),
            work,
            lambda: conclude(run, run.best or from_diagonal(run), findings, timed_out=True),
        )


def conclude(run: Run, outcome: Outcome, findings: Findings, *, timed_out: bool) -> Result:
    result, lacking = judge(run, outcome, timed_out=timed_out), findings.shortfalls(run.options)
    if findings.gradient and not _is_finite(findings.gradient):
        raise out_of_range("The gradient overflowed")
    return replace(
        result,
        converged=result.converged and not lacking,
        warnings=result.warnings + lacking,
        gradient=findings.gradient,
        plan=findings.plan,
    )


def _is_finite(gradient: Gradient) -> bool:
    parts = (gradient.shift, gradient.variance, *gradient.lengthscale, *gradient.term_variance)
    return all(math.isfinite(part.value + part.std_error) for part in parts if part)

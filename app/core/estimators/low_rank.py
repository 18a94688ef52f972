"""log det(Â + I) alone: a lower bound, since Â ⪯ A."""

import math

import numpy as np

from app.core.estimate import Estimate
from app.core.estimators.detective import FIRST_RANK
from app.core.estimators.gaussian import rounding_bound
from app.core.options import DEFAULT_RANK, DEFAULT_STEPS
from app.core.preconditioners.nystrom import Sketch, sketch_bytes, sketch_for
from app.core.resources import memory
from app.core.result import Diagnostics, Notice
from app.core.run import Outcome, Run
from app.errors import InputError

_LOWER_BOUND = Notice(
    "lower_bound",
    "The method low-rank gives a lower bound, not an estimate: the truth lies between `logdet` and the top "
    "of `interval`. Send `method` log-det-ective for an estimate.",
)


def low_rank(run: Run) -> Outcome:
    """The whole budget goes to the sketch; with a tolerance its rank doubles until the bounds meet it."""
    options, n, sketch = run.options, run.operator.n, sketch_for(run)
    if options.budget and options.budget <= run.spent:
        raise run.budget_too_small(run.spent + 1)
    budget = options.budget and options.budget - run.spent
    if not options.has_tolerance:
        return _bound(run, sketch, budget or DEFAULT_RANK + DEFAULT_STEPS)
    most = min(budget or n, n - 1)
    rank = min(FIRST_RANK, most)
    while not run.met((outcome := run.offer(_bound(run, sketch, rank))).estimate):
        if rank == most or sketch_bytes(n, min(2 * rank, most)) > memory() or run.late:
            break
        rank = min(2 * rank, most)
    return outcome


def _bound(run: Run, sketch: Sketch, rank: int) -> Outcome:
    n, shift = run.operator.n, run.options.shift
    sketch.grow(rank)
    if sketch.indefinite or run.operator.semidefinite is False:
        raise InputError(
            "not_semidefinite",
            "H has negative eigenvalues, so the method low-rank gives no bound. Send another `method`.",
        )
    values, _ = sketch.spectrum()
    value = n * math.log(shift) + float(np.log1p(values).sum())
    # trace log M is largest when the trace that Â misses is spread evenly over all n directions.
    missed = max(0.0, float(np.sum(run.operator.diagonal / shift) - values.sum()))
    rounding = rounding_bound(run, shift, value) + sketch.rank * sketch.nu
    estimate = Estimate(value, truncation=(0.0, n * math.log1p(missed / n)), rounding=rounding)
    diagnostics = Diagnostics(
        method="low-rank",
        strategy="low-rank",
        reason="As requested.",
        rank=sketch.rank,
        preconditioner_logdet=value,
    )
    return Outcome(estimate, diagnostics, (_LOWER_BOUND,))

"""From a run to its outcome, by the method that was asked for."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from app.core import progress
from app.core.arrays import EPS
from app.core.auto.choice import auto
from app.core.estimate import Estimate
from app.core.estimators.detective import Detective
from app.core.estimators.low_rank import low_rank
from app.core.exact.routes import exact_route
from app.core.operators.base import Operator
from app.core.operators.implicit import ImplicitOperator, write_out
from app.core.operators.kernel import KernelMatrix, KernelOperator
from app.core.operators.stored import DenseOperator, SparseOperator
from app.core.options import DEFAULT_RANK, DEFAULT_STEPS, Options
from app.core.parallel import OutOfTimeError, computing
from app.core.refusals import not_positive_definite, out_of_range, singular
from app.core.result import Diagnostics, Notice
from app.core.run import Outcome, Run
from app.errors import InputError

Answer = TypeVar("Answer")


@contextmanager
def working(started: float, options: Options) -> Iterator[float]:
    """The setting for all numerical work. Yields the deadline."""
    deadline = started + (options.time_limit or math.inf)
    # Overflow is looked for where it matters, and refused by name.
    with computing(deadline), np.errstate(all="ignore"):
        yield deadline


def in_time(
    deadline: float, state: progress.State, work: Callable[[], Answer], give_up: Callable[[], Answer]
) -> Answer:
    """What `work` gives, or at the deadline `give_up`, which a watcher may also call at any time."""
    progress.begin(state, deadline, give_up)
    try:
        return work()
    except OutOfTimeError:
        return give_up()


def is_small(run: Run) -> bool:
    """Whether the matrix costs less than its sketch."""
    return run.operator.n <= _usual_budget(run.options)


def _usual_budget(options: Options) -> int:
    return options.budget or DEFAULT_RANK + (options.lanczos_steps or DEFAULT_STEPS)


def answer(run: Run) -> Outcome:
    options, method, n = run.options, run.options.chosen_method, run.operator.n
    if method == "auto":
        return auto(run)
    if method == "exact":
        return exact_route(run).take(run, "As requested.")
    if is_small(run):
        return exact_route(run).take(
            run, "The matrix has no more columns than the budget, so it costs less than its sketch."
        )
    if options.shift == 0:
        run.options = replace(options, method="auto", alpha=None, beta=None, lanczos_steps=None)
        outcome = auto(run)
        message = f"The method {method} works on H / shift, so auto answered instead. It needs a `shift` above 0."
        return replace(outcome, notices=(*outcome.notices, Notice("method_changed", message)))
    if method == "low-rank":
        outcome = low_rank(run)
    elif options.has_tolerance:
        outcome = Detective(run, method).reach_tolerance(most=n)
    else:
        return Detective(run, method).spend_budget()
    missed = options.has_tolerance and not run.met(outcome.estimate)
    if missed and not options.budget and (route := exact_route(run)).price(run) < math.inf:
        return route.take(run, "Probing cannot reach the tolerance in fewer products than the matrix has columns.")
    return outcome


def make_operator(matrix: Any, options: Options) -> Operator:
    if isinstance(matrix, KernelMatrix):
        return KernelOperator(matrix)
    if (
        not (isinstance(matrix, np.ndarray | LinearOperator) or scipy.sparse.issparse(matrix))
        or np.dtype(matrix.dtype).kind not in "biuf"
    ):
        raise InputError(
            "invalid_matrix", "Pass a KernelMatrix, or an array, sparse matrix or LinearOperator of real numbers."
        )
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        shape = "×".join(map(str, matrix.shape))
        raise InputError("not_square", f"The matrix is {shape}. Send a square one, with at least one row.")
    shift = options.shift
    if isinstance(matrix, LinearOperator):
        if options.method != "exact" and not options.gradient and matrix.shape[0] > _usual_budget(options):
            return ImplicitOperator(matrix)
        if matrix.shape[0] > (options.budget or math.inf):
            raise InputError(
                "invalid_request",
                f"An exact answer or a gradient takes {matrix.shape[0]} products of this operator. Raise `budget`.",
            )
        # Nothing at all is known before this, so it is not held to the time limit.
        with computing():
            return write_out(matrix, shift)
    return DenseOperator(matrix, shift) if isinstance(matrix, np.ndarray) else SparseOperator(matrix, shift)


def check_diagonal(run: Run) -> None:
    diagonal = run.operator.diagonal + run.options.shift
    if not diagonal.max() < 1e300:
        raise out_of_range(f"The diagonal of H + shift·I reaches {diagonal.max():.3g}")
    row = int(diagonal.argmin())
    evidence = f"its diagonal is {diagonal[row]:.6g}"
    if not isinstance(run.operator, KernelOperator):
        evidence += f" in row {row + 1} (counting from 1)"
    if diagonal[row] == 0 and run.operator.semidefinite is not False:
        raise singular(run.options.shift, evidence)
    if diagonal[row] <= 0:
        raise not_positive_definite(evidence)
    if diagonal[row] < 1e-300:
        raise out_of_range(f"The diagonal of H + shift·I falls to {diagonal[row]:.3g}")


def from_diagonal(run: Run) -> Outcome:
    """What is known before any work: Hadamard's bound above, and below it the shift or else rounding."""
    operator, shift = run.operator, run.options.shift
    upper = float(np.log(operator.diagonal + shift).sum())
    lower = operator.n * math.log(shift) if shift and operator.semidefinite else upper + operator.n * math.log(EPS)
    diagnostics = Diagnostics(
        method=run.options.chosen_method, strategy="diagonal", reason="Time ran out before any probe."
    )
    estimate = Estimate(upper, truncation=(max(upper - lower, 0.0), 0.0), rounding=8 * EPS * abs(upper))
    return Outcome(estimate, diagnostics)

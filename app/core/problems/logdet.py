"""log det K for K = H + shift·I, with its derivatives."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from app.core.interface.checks import check_kind
from app.core.interface.estimate import Estimate
from app.core.interface.options import Options
from app.core.interface.result import Notice, Result
from app.core.operators.shifted import Shifted
from app.core.operators.stored import StoredOperator
from app.core.problems.derivatives import with_diagonal, with_traces
from app.core.problems.null_space import Given, NullSpace
from app.core.problems.report import report
from app.core.problems.running import as_shifted, computing, given, in_time, new_request
from app.core.request import Outcome, Request
from app.core.select import Selector
from app.core.selected import Selected
from app.core.solvers.base import Traces
from app.errors import InputError

_UNPROVEN = Notice(
    "definiteness_unproven",
    "Lanczos stopped before it could rule out a further eigenvalue at or below 0, so the result and `nullity` hold "
    "only if `null_space` lacks no vector. Raise `budget` or `time_limit`.",
)


def logdet(
    matrix: Any,
    options: Options | None = None,
    *,
    noise: ArrayLike | None = None,
    inverse_diagonal: bool = False,
    null_space: Given | None = None,
) -> Result:
    """log det(H + diag(noise) + shift·I).

    H is a KernelMatrix, an array, a sparse matrix, a LinearOperator, or a list of Term for their weighted sum.
    `inverse_diagonal` adds the diagonal of the inverse, and makes the method exact. For a singular H, `null_space`
    is "constant" or a list of vectors; the result is then for the other eigenvalues, and the inverse the
    pseudo-inverse.

    Raises InputError for what cannot be answered, and TooLargeError before taking too much memory.

    >>> import numpy as np
    >>> round(logdet(np.array([[2, 1], [1, 2]]), Options(shift=1)).logdet, 6)
    2.079442
    """
    options = given(options)
    check_kind("inverse_diagonal", inverse_diagonal, bool, np.bool_)
    options = _exactly(options) if inverse_diagonal else options
    with computing(options) as clock:
        K, _ = as_shifted(matrix, options, noise)
        request = replace(new_request(options, clock, K.operator.work), inverse_diagonal=bool(inverse_diagonal))
        if null_space is None:
            work = _Definite(K, request)
        elif isinstance(K.operator, StoredOperator) and not options.shift and noise is None:
            work = _Singular(NullSpace.of(K.operator, null_space), request)
        else:
            message = "`null_space` goes with a `matrix` or `terms` at `shift` 0, without `noise`. Leave it out."
            raise InputError("invalid_request", message)
        return in_time(clock, work.state, work.finish, work.so_far)


def _exactly(options: Options) -> Options:
    estimating = options.method not in (None, "auto", "exact") or (
        options.plan and options.plan.strategy != "exact"
    )
    if estimating or options.alpha is not None or options.beta or options.lanczos_steps:
        message = "`inverse_diagonal` needs a factorisation. Send `method` exact, without an estimator's fields."
        raise InputError("invalid_request", message)
    return options if options.plan else replace(options, method="exact")


class _Definite:
    def __init__(self, K: Shifted, request: Request) -> None:
        K.check_diagonal()
        self._F, self._request = Selected(Selector(), K, request), request
        self._traces: Traces | None = None

    def state(self) -> tuple[int, Estimate | None]:
        return self._request.matvecs, self._moved(best.estimate) if (best := self._F.best) else None

    def finish(self) -> Result:
        self._traces = self._find_traces() if self._request.needs_solves else None
        return self._result(self._F.logdet(), interrupted=False)

    def so_far(self) -> Result:
        return self._result(self._F.so_far, interrupted=True)

    def _find_traces(self) -> Traces:
        return self._F.traces()

    def _moved(self, estimate: Estimate) -> Estimate:
        """From log det K to the result."""
        return estimate

    def _result(self, outcome: Outcome, *, interrupted: bool) -> Result:
        F, request, traces = self._F, self._request, self._traces
        history = {count: self._moved(estimate) for count, estimate in F.history.items()}
        outcome = replace(outcome, estimate=self._moved(outcome.estimate))
        result = with_traces(report(F.K, request, outcome, history, interrupted=interrupted), F, traces)
        return with_diagonal(result, traces) if traces and request.inverse_diagonal else result


class _Singular(_Definite):
    def __init__(self, space: NullSpace, request: Request) -> None:
        solver = replace(request, tolerance=lambda value: request.tolerance(value + space.offset.value))
        if request.needs_solves:
            solver = replace(solver, inverse_diagonal=True, y=space.right_sides)
        if request.needs_solves or space.needs_factorisation:
            solver = replace(solver, method="exact")
        with space.refusing():
            super().__init__(space.K, solver)
        self._space, self._request = space, request

    def finish(self) -> Result:
        with self._space.refusing():
            return super().finish()

    def _find_traces(self) -> Traces:
        solved = self._F.solve(self._space.right_sides).x
        return self._space.projected(self._F.traces(), solved)

    def _moved(self, estimate: Estimate) -> Estimate:
        return self._space.moved(estimate)

    def _result(self, outcome: Outcome, *, interrupted: bool) -> Result:
        result = super()._result(outcome, interrupted=interrupted)
        notices = tuple(_UNPROVEN if notice.code == _UNPROVEN.code else notice for notice in result.warnings)
        if self._F.request.method == "exact" and self._request.method not in ("auto", "exact"):
            notices += (Notice("method_changed", "With this `null_space`, only a factorisation could answer."),)
        return replace(result, warnings=notices, nullity=self._space.nullity)

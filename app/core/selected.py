"""The factorization that a problem sees. It follows the selector's choices, and keeps the best answer so far."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

from app.core import cost_model
from app.core.arrays import Floats
from app.core.interface.estimate import Estimate
from app.core.interface.plan import Plan
from app.core.interface.refusals import UnsuitedError
from app.core.interface.result import Diagnostics, Notice
from app.core.operators.shifted import Shifted
from app.core.request import Outcome, Request, Tolerance, under
from app.core.runtime.resources import require_memory
from app.core.select import Choice, Selector
from app.core.solvers.base import Factorization, Solution, Traces
from app.errors import LogdetError, TooLargeError

Solved = TypeVar("Solved", Solution, Traces)

_NOT_RULED_OUT = Notice(
    "definiteness_unproven",
    "A sketch can miss negative eigenvalues, and they were not ruled out, so the result holds only if "
    "H + shift·I is positive definite. Leave out `budget` and `time_limit`, or send `method` exact.",
)
_WIDE = Notice(
    "wide_interval",
    "The default method leaves a wide interval on this matrix. Send `rtol`, such as 0.001: the method auto is "
    "forecast to reach that in no more time.",
)


class Selected:
    """`logdet`, `solve` and `traces`, by whichever solvers the selector finds. Ask for the log-determinant last."""

    def __init__(self, selector: Selector, K: Shifted, request: Request) -> None:
        self._selector, self.K, self.request = selector, K, request
        # The solver at work: its choice, its factorization, and its latest outcome.
        self._current: tuple[Choice, Factorization, Outcome] | None = None
        # The choice for the log-determinant, while another solver does the solves.
        self._waiting: Choice | None = None
        #: The narrowest outcome so far; and with `trace`, the estimates by the products made.
        self.best: Outcome | None = None
        self.history: dict[int, Estimate] = {}
        self.plan: Plan | None = None

    @property
    def so_far(self) -> Outcome:
        """What to answer if time has run out."""
        diagnostics = Diagnostics(
            method=self.request.method, strategy="diagonal", reason="Time ran out before any probe."
        )
        return self.best or Outcome(self.K.hadamard_bound(), diagnostics)

    def logdet(self, tolerance: Tolerance | None = None) -> Outcome:
        """To the request's tolerance, or to one that has become known since."""
        tolerance, (choice, factorization, outcome) = tolerance or self.request.tolerance, self._started()
        if (waiting := self._waiting) and choice.exact and not self.request.options.method:
            # The solves took a factorisation, so an estimate would be a waste.
            outcome = replace(outcome, diagnostics=replace(outcome.diagnostics, method=self.request.method))
        elif waiting:
            self._current = None
            del factorization
            return self._run(replace(waiting, request=replace(waiting.request, tolerance=tolerance)))
        elif outcome.settles(choice.request.tolerance) and not outcome.settles(tolerance):
            self._run(replace(choice, request=replace(choice.request, tolerance=tolerance)), factorization, outcome)
            choice, factorization, outcome = self._started()
        if self.request.needs_solves or self.request.options.plan:
            self.plan = factorization.plan
        return outcome

    def solve(self, y: Floats) -> Solution:
        return self._converged(lambda factorization, _: factorization.solve(y))

    def traces(self, solution: Solution | None = None) -> Traces:
        """A solver that takes over makes the solution again, to its own accuracy."""
        return self._converged(lambda F, new: F.traces(F.solve(solution.y) if solution and new else solution))

    def _converged(self, work: Callable[[Factorization, bool], Solved]) -> Solved:
        choice, factorization, _ = self._started()
        result = work(factorization, False)
        if not result.converged and (successor := self._selector.successor(self.K, choice, failed=False)):
            del factorization
            self._run(successor)
            result = work(self._started()[1], True)
        return result

    def _started(self) -> tuple[Choice, Factorization, Outcome]:
        if self._current is None:
            choice = self._selector.choose(self.K, self.request)
            if self.request.needs_solves and not choice.request.needs_solves:
                self._waiting, choice = choice, self._selector.for_solves(self.K, self.request)
            self._run(choice)
        assert self._current is not None
        return self._current

    def _run(
        self, choice: Choice, factorization: Factorization | None = None, last: Outcome | None = None
    ) -> Outcome:
        """Refine to the choice's tolerance, going on to its successors as needed."""
        K, request = self.K, choice.request
        failure: LogdetError | None = None
        tolerance, self._current = under(request.method, request.tolerance), None
        doubts = (_NOT_RULED_OUT,) if choice.sketches and not self._shown_definite(request) else ()
        try:
            remedy = (
                "`rtol` and a `shift` above 0, with no `method`" if request.options.method else "a smaller input"
            )
            purpose = f"Solving by {choice.solver.name} at size {K.n}"
            require_memory(choice.forecast.bytes, purpose, f"Send {remedy}, or allow the service more memory.")
            factorization = factorization or choice.solver.prepare(K, request)
            for outcome in factorization.refine(tolerance):
                last = self._keep(choice, replace(outcome, notices=outcome.notices + doubts))
        except UnsuitedError as error:
            failure = error.refusal
        except TooLargeError as error:
            if request.method != "auto":
                raise
            # A new one, since the traceback would keep the estimator's arrays alive.
            failure = TooLargeError(error.code, error.detail)
        if failure or not (last and last.settles(tolerance)):
            if successor := self._selector.successor(K, choice, failed=failure is not None):
                del factorization
                return self._run(successor)
            if failure:
                raise failure
        assert factorization is not None
        assert last is not None
        if last.proven and not choice.sketches:
            self._selector.definite_from = min(self._selector.definite_from, K.shift)
        self._current = choice, factorization, self._with_advice(choice, last)
        return self._current[2]

    def _keep(self, choice: Choice, outcome: Outcome) -> Outcome:
        reasons = choice.reason, outcome.diagnostics.reason, f"Solved by {choice.solver.name}." * choice.exact
        diagnostics = replace(outcome.diagnostics, reason=" ".join(filter(None, reasons)) or "As requested.")
        outcome = replace(outcome, diagnostics=diagnostics, notices=(*outcome.notices, *choice.notices))
        if self.request.options.trace and choice.request.method == self.request.method:
            self.history[self.request.matvecs + diagnostics.matvecs] = outcome.estimate
        if self.best is None or not outcome.estimate.margin > self.best.estimate.margin:
            self.best = outcome
        return outcome

    def _shown_definite(self, request: Request) -> bool:
        """Raises if K turns out not to be."""
        selector, K = self._selector, self.K
        if K.shift >= selector.definite_from or K.evidently_definite:
            return True
        if choice := selector.for_definiteness(K, request):
            with suppress(TooLargeError):
                Selected(selector, K, choice.request)._run(choice)
        return K.shift >= selector.definite_from

    def _with_advice(self, choice: Choice, outcome: Outcome) -> Outcome:
        request, estimate, (low, high) = choice.request, outcome.estimate, outcome.estimate.interval
        by_default = choice.sketches and not (
            request.options.method or request.options.budget or request.method == "auto"
        )
        # No method can mend what the entries have lost.
        curable = not (self.K.operator.storage.error and estimate.rounding > estimate.margin / 2)
        wide = by_default and curable and high - low > cost_model.WIDE_INTERVAL * abs(estimate.value)
        if wide and not request.clock.late and self._selector.auto_is_quicker(self.K, request, outcome):
            return replace(outcome, notices=(*outcome.notices, _WIDE))
        return outcome

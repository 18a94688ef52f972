"""The factorization that a problem sees. It follows the selector's choices, and keeps the best answer so far."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from app.core.arrays import Floats
from app.core.interface.estimate import Estimate
from app.core.interface.plan import Plan
from app.core.interface.refusals import UnsuitedError
from app.core.interface.result import Diagnostics, Notice
from app.core.operators.shifted import Shifted
from app.core.request import Outcome, Request, Tolerance, under
from app.core.runtime.progress import expect
from app.core.runtime.resources import require_memory
from app.core.select import Choice, Selector
from app.core.solvers.base import Factorization, Solution, Traces
from app.errors import LogdetError, TooLargeError

_NOT_RULED_OUT = Notice(
    "definiteness_unproven",
    "A sketch can miss negative eigenvalues, and they were not ruled out, so the result holds only if "
    "H + shift·I is positive definite. Send `method` exact to be sure. A matrix with entries is also checked if "
    "no `budget`, `time_limit` or lack of memory prevents it.",
)


class _Succession:
    """The chosen solver at work, and after it whichever the selector names to take over."""

    def __init__(self, selector: Selector, K: Shifted, choice: Choice) -> None:
        self._selector, self._K, self.choice = selector, K, choice
        self._factorization: Factorization | None = None

    @property
    def factorization(self) -> Factorization:
        if self._factorization is None:
            solver, request = self.choice.solver, self.choice.request
            purpose = f"Solving by {solver.name} at size {self._K.n}"
            require_memory(self.choice.forecast.bytes, purpose, self.choice.remedy)
            if self.choice.exact or self.choice.forecast.likely:
                expect(self.choice.forecast.seconds)
            self._factorization = solver.prepare(self._K, request)
        return self._factorization

    def refine(self, tolerance: Tolerance) -> Iterator[Outcome]:
        while True:
            choice, settled = self.choice, False
            failure: LogdetError | None = None
            try:
                for outcome in self.factorization.refine(aim := under(choice.request.method, tolerance)):
                    settled = outcome.settles(aim)
                    yield choice.explained(outcome)
            except UnsuitedError as error:
                failure = error.refusal
            except TooLargeError as error:
                if choice.request.method != "auto":
                    raise
                # A new one, since the traceback would keep the estimator's arrays alive.
                failure = TooLargeError(error.code, error.detail)
            if (settled and not failure) or not self.hand_over(failed=failure is not None):
                break
        if failure:
            raise failure

    def hand_over(self, *, failed: bool = False) -> bool:
        if successor := self._selector.successor(self._K, self.choice, failed=failed):
            self.choice, self._factorization = successor, None
        return successor is not None


class Selected:
    """`solve`, `traces` and `logdet`, to be asked for in that order, by whichever solvers the selector finds."""

    def __init__(self, selector: Selector, K: Shifted, request: Request) -> None:
        self._selector, self.K, self.request = selector, K, request
        #: The narrowest outcome so far; and with `trace`, the estimates by the products made.
        self.best: Outcome | None = None
        self.history: dict[int, Estimate] = {}
        self.plan: Plan | None = None
        self._solved_by: Choice | None = None

    @property
    def outdated(self) -> bool:
        """Whether a better solver has taken over since the last solve."""
        return "_solves" in vars(self) and self._solved_by is not self._solves.choice

    @property
    def so_far(self) -> Outcome:
        """What to answer if time has run out."""
        reason = "Time ran out before any probe."
        diagnostics = Diagnostics(method=self.request.method, strategy="diagonal", reason=reason)
        return self.best or Outcome(self.K.hadamard_bound(), diagnostics)

    def solve(self, y: Floats, guess: Solution | None = None, *, rough: bool = False) -> Solution:
        solution, self._solved_by = self._solves.factorization.solve(y, guess, rough=rough), self._solves.choice
        return self.solve(y) if not (solution.converged or rough) and self._hand_over() else solution

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        return self._solves.factorization.draw(count, rng)

    def traces(self, solution: Solution | None = None) -> Traces:
        traces = self._solves.factorization.traces(solution)
        if not traces.converged and self._hand_over():
            return self.traces(self.solve(solution.y) if solution else None)
        return traces

    def logdet(self, tolerance: Tolerance | None = None) -> Outcome:
        """To the request's tolerance, or to one that has become known since."""
        selector, tolerance = self._selector, tolerance or self.request.tolerance
        if self.request.needs_solves and selector.also_gives_value(self._choice, self._solves.choice):
            work, outcome = self._solves, self._latest
            if outcome.settles(work.choice.request.tolerance) and not outcome.settles(tolerance):
                outcome = self._refine(work, tolerance)
            outcome = replace(outcome, diagnostics=replace(outcome.diagnostics, method=self._choice.request.method))
        else:
            vars(self).pop("_solves", None)  # Their preconditioner is no longer needed.
            work = _Succession(selector, self.K, self._choice)
            outcome = self._refine(work, tolerance, self._doubts() if work.choice.sketches else ())
        if work.choice.request.needs_solves or self.request.options.plan:
            self.plan = work.factorization.plan
        return replace(outcome, notices=outcome.notices + selector.advice(self.K, work.choice, outcome))

    @cached_property
    def _choice(self) -> Choice:
        return self._selector.choose(self.K, self.request)

    @cached_property
    def _solves(self) -> _Succession:
        choice = (
            self._choice if self._choice.request.needs_solves else self._selector.for_solves(self.K, self.request)
        )
        self._refine(work := _Succession(self._selector, self.K, choice), choice.request.tolerance)
        return work

    def _hand_over(self) -> bool:
        if done := self._solves.hand_over():
            self._refine(self._solves, self._solves.choice.request.tolerance)
        return done

    def _refine(self, work: _Succession, tolerance: Tolerance, doubts: tuple[Notice, ...] = ()) -> Outcome:
        for outcome in work.refine(tolerance):
            self._latest = replace(outcome, notices=outcome.notices + doubts) if work.choice.sketches else outcome
            if self.request.options.trace and (work.choice.request.method == self._choice.request.method):
                self.history[self.request.matvecs + outcome.diagnostics.matvecs] = outcome.estimate
            if self.best is None or not outcome.estimate.margin > self.best.estimate.margin:
                self.best = self._latest
        if self._latest.proven and not work.choice.sketches:
            self._selector.record_definite(self.K)
        return self._latest

    def _doubts(self) -> tuple[Notice, ...]:
        """Look for the negative eigenvalues that a sketch could miss. Any that are found raise the refusal."""
        selector, K = self._selector, self.K
        if not selector.knows_definite(K) and (choice := selector.for_definiteness(K, self.request)):
            with suppress(TooLargeError):
                Selected(selector, K, self.request)._refine(
                    _Succession(selector, K, choice), choice.request.tolerance
                )
        return () if selector.knows_definite(K) else (_NOT_RULED_OUT,)

"""The only place that chooses a solver. The first of these rules that applies decides.

1. The method exact, an exact plan and an unsymmetric matrix get the cheapest exact solver. Any other plan
   gets the Vecchia solver.
2. The paper's methods get the sketch; but an exact solver if the matrix has no more columns than the budget, and
   rule 3 if the shift is 0.
3. The method auto gets an exact solver that takes linear time, if there is one. Otherwise it compares the cheapest
   affordable exact solver with the first of the ESTIMATORS that serves the request. The exact one wins if its time
   is NEGLIGIBLE, or under a PREFERENCE times the estimator's forecast.

A solver is affordable if it fits in memory and in EXACT_SHARE of any time limit. An estimator is told the exact
solver's time, and stops once it expects to take longer. If it stops short of the tolerance, or fails, that solver
takes over. A sketch that fails falls to rule 3.

A solver may serve the log-determinant, but not the solves and traces beside it. Rule 3 then finds one for those. It
also looks for the negative eigenvalues that a sketch could miss.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from app.core import cost_model
from app.core.arrays import Floats
from app.core.interface.options import DEFAULT_RANK, DEFAULT_STEPS, Options
from app.core.interface.result import Notice
from app.core.operators.implicit import ImplicitOperator
from app.core.operators.kernel import KernelOperator
from app.core.operators.shifted import Shifted
from app.core.operators.stored import UnsymmetricOperator
from app.core.request import Outcome, Request, Tolerance
from app.core.runtime.progress import advance, expect
from app.core.runtime.resources import memory
from app.core.solvers.base import Forecast, Solver
from app.core.solvers.dense_cholesky import DenseCholesky
from app.core.solvers.diagonal import Diagonal
from app.core.solvers.fsai import Fsai
from app.core.solvers.kalman import Kalman
from app.core.solvers.linear_kernel import LinearKernel
from app.core.solvers.multishift import Multishift
from app.core.solvers.sketching import Sketching
from app.core.solvers.slq import Slq
from app.core.solvers.sparse_cholesky import SparseCholesky
from app.core.solvers.sparse_lu import SparseLU
from app.core.solvers.vecchia import VecchiaSolver
from app.errors import InputError

LINEAR_TIME: list[type[Solver]] = [Diagonal, Kalman, LinearKernel]
EXACT: list[type[Solver]] = [DenseCholesky, SparseCholesky, SparseLU]
ESTIMATORS: list[type[Solver]] = [VecchiaSolver, Fsai, Sketching, Slq]

_WIDE = Notice(
    "wide_interval",
    "The default method leaves a wide interval on this matrix. Send `rtol`, such as 0.001: the method auto is "
    "forecast to reach that in no more time.",
)


@dataclass(frozen=True)
class Choice:
    """A solver, and the request as it is put to that solver."""

    solver: Solver
    request: Request
    forecast: Forecast
    reason: str = ""
    notices: tuple[Notice, ...] = ()

    @property
    def exact(self) -> bool:
        return type(self.solver) not in ESTIMATORS

    @property
    def sketches(self) -> bool:
        return isinstance(self.solver, Sketching)

    @property
    def fits(self) -> bool:
        return self.forecast.bytes <= memory()

    @property
    def seconds(self) -> float:
        """Infinite if it is not affordable."""
        in_time = self.forecast.seconds < cost_model.EXACT_SHARE * self.request.clock.limit
        return self.forecast.seconds if self.fits and in_time and not self.forecast.analysis else math.inf

    @property
    def remedy(self) -> str:
        """For when it does not fit."""
        avoidable = type(self.solver) in EXACT and self.request.method != "auto"
        change = "`rtol` and a `shift` above 0, with no `method`" if avoidable else "less data"
        return f"Send {change}, or allow the service more memory."

    def explained(self, outcome: Outcome) -> Outcome:
        reasons = self.reason, outcome.diagnostics.reason, f"Solved by {self.solver.name}." * self.exact
        diagnostics = replace(outcome.diagnostics, reason=" ".join(filter(None, reasons)) or "As requested.")
        return replace(outcome, diagnostics=diagnostics, notices=outcome.notices + self.notices)


def needs_entries(n: int, options: Options) -> bool:
    """Whether a matrix that is known by its products would be written out in any case."""
    return options.method == "exact" or options.gradient or _within_budget(n, options)


class Selector:
    """For one H, at any number of shifts. From `definite_from` on, they are known to make it positive definite."""

    def __init__(self, definite_from: float = math.inf) -> None:
        self._solvers = {kind: kind() for kind in (*LINEAR_TIME, *EXACT, *ESTIMATORS)}
        self._definite_from = definite_from

    def choose(self, K: Shifted, request: Request) -> Choice:
        H = K.operator
        if plan := request.options.plan:
            if not (isinstance(H, KernelOperator) and (H.semidefinite or plan.strategy == "exact")):
                message = "`plan` needs points, with a kernel that is known to be semidefinite. Leave it out."
                raise InputError("invalid_request", message)
            offers = self._offers(K, request, [VecchiaSolver] if plan.strategy == "vecchia" else [])
            return replace(offers[0] if offers else self._exact(K, request), reason="As the plan says.")
        if isinstance(H, UnsymmetricOperator):
            return replace(self._exact(K, request), reason="No scaling makes the matrix symmetric.")
        if request.method == "auto":
            return self._auto(K, request)
        if request.method == "exact":
            return self._exact_as_requested(K, request)
        if _within_budget(K.n, request.options):
            reason = "The matrix has no more columns than the budget, so it costs less than its sketch."
            return replace(self._exact(K, request), reason=reason)
        sketches = self._offers(K, replace(request, gradient=False, y=None), [Sketching])
        return sketches[0] if sketches else self._instead(K, request, "It needs a `shift` above 0.")

    def successor(self, K: Shifted, choice: Choice, *, failed: bool) -> Choice | None:
        """The solver that takes over from one that has failed, or else has stopped short of the tolerance."""
        request, options = choice.request, choice.request.options
        if choice.exact or options.plan:
            return None
        if request.method != "auto" and failed:
            return self._instead(K, request, "H / shift is too large for it to tell the shift from rounding.")
        if request.method != "auto" and (options.budget or not options.has_tolerance):
            return None
        reason = "The estimator failed." if failed else "An estimate would take longer to reach the tolerance."
        exact = replace(self._exact(K, request), reason=reason, notices=choice.notices)
        return exact if exact.seconds < math.inf or (failed and exact.fits) else None

    def for_solves(self, K: Shifted, request: Request) -> Choice:
        """Beside a solver that serves the log-determinant alone, which keeps half of any budget."""
        budget = max(1.0, request.budget // 2) if request.options.budget else math.inf
        request = replace(request, method="auto", budget=budget, tolerance=lambda v: 1e-3 * max(abs(v), K.n))
        return self._auto(K, request)

    @staticmethod
    def also_gives_value(first: Choice, for_solves: Choice) -> bool:
        """If the solves took a factorisation, an estimate beside it would be a waste, unless a method was named."""
        return first.request.needs_solves or (for_solves.exact and not first.request.options.method)

    def knows_definite(self, K: Shifted) -> bool:
        return K.shift >= self._definite_from or K.evidently_definite

    def record_definite(self, K: Shifted) -> None:
        self._definite_from = min(self._definite_from, K.shift)

    def for_definiteness(self, K: Shifted, request: Request) -> Choice | None:
        """A solver that refuses K unless it is definite. None if the budget or the matrix allows for none."""
        if request.options.budget or isinstance(K.operator, ImplicitOperator):
            return None
        choice = self._auto(K, replace(request, method="auto", tolerance=lambda _: 1e100, gradient=False, y=None))
        return None if choice.sketches else choice

    def advice(self, K: Shifted, choice: Choice, outcome: Outcome) -> tuple[Notice, ...]:
        """A warning, if the default method left a wide interval where auto would do far better in no more time."""
        request, options, estimate = choice.request, choice.request.options, outcome.estimate
        if (
            not choice.sketches
            or options.method
            or options.budget
            or request.method == "auto"
            or request.clock.late
        ):
            return ()
        low, high = estimate.interval
        # No method can mend what the entries have lost.
        lost = K.operator.storage.error and estimate.rounding > estimate.margin / 2
        if lost or high - low <= cost_model.WIDE_INTERVAL * abs(estimate.value):
            return ()
        rank, steps = outcome.diagnostics.rank, outcome.diagnostics.lanczos_steps
        seconds = cost_model.sketch(K.n, rank) + (rank / cost_model.BATCH + steps) * K.operator.product_seconds
        auto = self._auto(K, replace(request, method="auto"))
        return (_WIDE,) if not auto.sketches and auto.forecast.seconds <= seconds else ()

    def all_shifts(
        self, K: Shifted, request: Request, shifts: Floats, tolerances: Sequence[Tolerance]
    ) -> Iterator[list[Outcome]]:
        """Outcomes for many shifts from the same products, where that beats a few factorisations; or nothing."""
        few = cost_model.FEW_SHIFTS
        suited = request.method == "auto" and not request.options.budget and Multishift.suits(K)
        if suited and len(shifts) >= few and isinstance(self._auto(K, request, few).solver, Fsai):
            yield from Multishift(K, request, shifts, tolerances)

    def exact_seconds(self, K: Shifted, request: Request, most_analysis: float = math.inf) -> float:
        """For a problem whose default accuracy depends on what exactness costs."""
        return self._exact(K, request, lambda guess: guess.analysis < most_analysis).seconds

    def _auto(self, K: Shifted, request: Request, factorisations: int = 1) -> Choice:
        if linear := self._offers(K, request, LINEAR_TIME):
            return replace(linear[0], reason="The matrix has structure that gives the answer in linear time.")
        if not (estimators := self._offers(K, request, ESTIMATORS)):
            return replace(self._exact(K, request), reason="No estimator serves this matrix.")
        estimator = estimators[0]
        hoped = estimator.forecast.seconds / factorisations if estimator.fits else math.inf

        preference = cost_model.LIKELY_PREFERENCE if estimator.forecast.likely else cost_model.EXACT_PREFERENCE
        limit = max(preference * hoped, cost_model.NEGLIGIBLE)

        def exact_within(seconds: float) -> Choice:
            """It is analysed while it promises to take less, or while that costs little beside them."""
            seconds = min(seconds, cost_model.EXACT_SHARE * request.clock.limit)
            cheap = cost_model.CHEAP_ANALYSIS * seconds
            return self._exact(K, request, lambda it: it.analysis + it.seconds < seconds or it.analysis < cheap)

        exact = exact_within(limit)
        if exact.seconds < limit:
            return replace(exact, reason="No estimate would be much quicker.")
        analysable = any(offer.forecast.analysis for offer in self._offers(K, request, EXACT))

        def exact_seconds(expected: float) -> float:
            return (exact_within(expected) if analysable else exact).seconds

        request = replace(request, exact_seconds=exact_seconds)
        return replace(estimator, request=request, reason="An exact answer would take longer.")

    def _instead(self, K: Shifted, request: Request, why: str) -> Choice:
        message = f"The method {request.method} works on H / shift, so auto answered instead. {why}"
        return replace(self._auto(K, replace(request, method="auto")), notices=(Notice("method_changed", message),))

    def _exact_as_requested(self, K: Shifted, request: Request) -> Choice:
        whole = self._exact(K, request)
        if (
            not (whole.fits or request.inverse_diagonal)
            and request.y is None
            and self._offers(K, request, ESTIMATORS)
        ):
            message = "An exact gradient does not fit in memory, so auto estimated it. The value is exact."
            value = self._exact(K, replace(request, gradient=False))
            whole = replace(value, notices=(Notice("method_changed", message),)) if value.fits else whole
        return replace(whole, reason="As requested.")

    def _exact(self, K: Shifted, request: Request, worth_analysing: Callable[[Forecast], bool] = bool) -> Choice:
        """The quickest that fits in memory, or else the smallest."""
        if linear := self._offers(K, request, LINEAR_TIME):
            return linear[0]
        for kind in EXACT:
            solver = self._solvers[kind]
            while (guess := solver.forecast(K, request)) and guess.analysis and worth_analysing(guess):
                expect(guess.analysis + guess.seconds)
                solver.analyse(K)
                advance(guess.analysis)
        counted = [offer for offer in self._offers(K, request, EXACT) if not offer.forecast.analysis]
        return min(counted, key=lambda it: (0, it.forecast.seconds) if it.fits else (1, it.forecast.bytes))

    def _offers(self, K: Shifted, request: Request, kinds: Sequence[type[Solver]]) -> list[Choice]:
        forecasts = ((self._solvers[kind], self._solvers[kind].forecast(K, request)) for kind in kinds)
        return [Choice(solver, request, forecast) for solver, forecast in forecasts if forecast]


def _within_budget(n: int, options: Options) -> bool:
    return n <= (options.budget or DEFAULT_RANK + (options.lanczos_steps or DEFAULT_STEPS))

"""Lanczos steps and probes, added until the interval meets the tolerance."""

import math
from collections.abc import Callable
from dataclasses import replace

from app.core import costs
from app.core.arrays import round_up
from app.core.estimate import Estimate
from app.core.estimators.rademacher import FEWEST_PROBES, RademacherSampler
from app.core.estimators.sampler import probe_bytes
from app.core.options import MAX_STEPS
from app.core.plan import MAX_PROBES
from app.core.preconditioners.vecchia import BreakdownError
from app.core.resources import memory
from app.core.result import Diagnostics
from app.core.run import Outcome, Run

# An eigenvalue at or under 0 would hold the quadrature bracket open by 20 times its squared overlap with the
# probes, which averages 1. So a bracket this narrow shows, with near certainty, that there is none.
PROOF_OF_DEFINITENESS = 1.0


class Refinement:
    """`give_up` is told what finishing is expected to cost, and says whether another route is cheaper."""

    def __init__(
        self, run: Run, sampler: RademacherSampler, diagnostics: Diagnostics, give_up: Callable[[float], bool]
    ) -> None:
        self._run, self._system, self._diagnostics, self._give_up = run, sampler.system, diagnostics, give_up
        self._sampler = sampler
        self._last_check = (0, math.inf)
        self._first_matvec = run.operator.work.matvecs
        #: What had been spent when the tolerance was first met.
        self._sufficient = math.inf
        self.abandoned = False
        #: What finishing was last expected to cost.
        self.expected = 0.0

    @property
    def spent(self) -> float:
        return (self._run.operator.work.matvecs - self._first_matvec) / self._system.batch * self._system.step_cost

    def finish(self) -> Outcome | None:
        """None if the budget allows no probes at all."""
        run, system, sampler = self._run, self._system, self._sampler
        count = int(min(system.batch, run.matvecs_left / 2))
        if count < FEWEST_PROBES:
            return None
        while True:
            sampler.add(count, range(2, int(min(MAX_STEPS, run.matvecs_left / count)) + 1), self._enough)
            estimate = sampler.estimate()
            outcome = outcome_of(sampler, estimate, self._diagnostics)
            if self.abandoned or run.met(estimate) or run.needs_float64(outcome):
                return outcome
            wanted = self._probes_wanted(estimate)
            self.expected = wanted / system.batch * sampler.steps * system.step_cost
            self.abandoned = wanted == 0 or self._give_up(self.expected)
            fitting = min(2**23 // (system.n * system.batch), memory() // probe_bytes(system.n, system.batch))
            widest = system.batch * max(1, min(4, fitting))
            most = min(widest, MAX_PROBES - sampler.probes, run.matvecs_left / (sampler.steps + 2))
            count = int(min(round_up(math.ceil(min(wanted, widest)), system.batch), most))
            hopeless = wanted > 4 * MAX_PROBES and sampler.probes >= 4 * system.batch
            if self.abandoned or hopeless or count < FEWEST_PROBES:
                return outcome

    def _enough(self, estimate: Estimate, truncation: float) -> bool:
        sampler, room = self._sampler, self._room(estimate)
        steps, sampler.steps_to_go = sampler.batches[-1].steps, 0.0
        (before, wider), self._last_check = self._last_check, (steps, truncation)
        rate = math.log(wider / truncation) / (steps - before) if wider > truncation > 0 else 1e-3
        if len(sampler.batches) > 1 or (truncation < room and _control_pays(estimate, truncation, room, rate)):
            sampler.buy_control()
            estimate = sampler.estimate()
        self._run.offer(outcome_of(sampler, estimate, self._diagnostics))
        # Steps are cheaper than probes, so they take up whatever room sampling leaves.
        spare = room - estimate.sampling[0]
        # A later batch's bracket is pooled with the others, so it keeps to the share that those were given.
        spare = spare if len(sampler.batches) == 1 else min(spare, room / 5)
        goal = max(spare if spare > room / 10 else room / 5, estimate.rounding / 10)
        goal = goal if _proven(sampler) else min(goal, PROOF_OF_DEFINITENESS)
        if truncation <= goal or (self._run.met(estimate) and _proven(sampler)):
            if self._worth_narrowing(estimate, truncation):
                return False
            self._last_check = (0, math.inf)
            return True

        more = math.log(truncation / goal) / rate
        if not (self._run.options.time_limit or self._run.options.trace):
            sampler.steps_to_go = more - 1
        batches = min(self._probes_wanted(estimate), MAX_PROBES) / self._system.batch
        # Convergence speeds up, so an early forecast is trusted only in proportion to the work behind it.
        self.expected = min((more + batches * (steps + more)) * self._system.step_cost, 5 * self.spent)
        if sampler.controlled:
            self.expected = max(self.expected, batches * steps * self._system.step_cost)
        self.abandoned = self._give_up(self.expected)
        return self.abandoned

    def _worth_narrowing(self, estimate: Estimate, truncation: float) -> bool:
        """A bracket is many times wider than its error, so while it is much of the interval cheap steps go on."""
        if truncation < (max(estimate.sampling) + estimate.rounding + self._system.skipped) / 2:
            return False
        self._sufficient = min(self._sufficient, self.spent)
        steps = 1 + (self.spent - self._sufficient) / self._system.step_cost
        cost = steps * max(self._system.step_cost, costs.LEAST_STEP)
        return not self._run.late and cost < costs.NEGLIGIBLE / 2 + self._sufficient / 10

    def _room(self, estimate: Estimate) -> float:
        """What the tolerance leaves for Lanczos truncation and sampling together."""
        tolerance = self._run.tolerance(estimate.value) or 0.0
        return tolerance - estimate.rounding - self._system.skipped

    def _probes_wanted(self, estimate: Estimate) -> float:
        """0 where more probes would not help."""
        room = self._room(estimate)
        if room <= 0 or max(estimate.sampling) < room / 2:
            return 0
        target = room - min(self._sampler.truncation, room / 5)
        return max(1.0, self._sampler.probes * ((max(estimate.sampling) / target) ** 2 - 1))


def _control_pays(estimate: Estimate, truncation: float, room: float, rate: float) -> bool:
    """Whether the control variate is needed, or saves more than the one product that it costs.

    It is taken to halve the sampling error, and so leaves more room for a bracket that falls at this rate.
    """
    below = estimate.sampling[0]
    needed = max(estimate.sampling) > room - truncation / 3
    return needed or min(truncation, room - below / 2) > (room - below) * math.exp(rate)


def with_float64_fallback(run: Run, attempt: Callable[[bool], Outcome | None]) -> Outcome | None:
    """`attempt` is told whether it may use float32. It is made again where float32 proves too coarse."""
    try:
        outcome = attempt(True)
    except BreakdownError:
        return attempt(False)
    return attempt(False) if outcome and run.needs_float64(outcome) else outcome


def outcome_of(sampler: RademacherSampler, estimate: Estimate, diagnostics: Diagnostics) -> Outcome:
    counts = replace(diagnostics, probes=sampler.probes, lanczos_steps=sampler.steps)
    return Outcome(estimate, replace(counts, preconditioner_logdet=sampler.offset), proven=_proven(sampler))


def _proven(sampler: RademacherSampler) -> bool:
    first = sampler.batches[0]
    return sampler.system.definite or float((first.upper - first.lower).mean()) <= PROOF_OF_DEFINITENESS

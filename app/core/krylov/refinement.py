"""Lanczos steps and probes, added until the interval meets the tolerance."""

import math
from collections.abc import Iterator
from dataclasses import replace

from app.core import cost_model
from app.core.arrays import round_up
from app.core.interface.estimate import Estimate
from app.core.interface.options import MAX_STEPS, Options
from app.core.interface.plan import MAX_PROBES
from app.core.interface.result import Diagnostics
from app.core.krylov.rademacher import FEWEST_PROBES, RademacherSampler
from app.core.krylov.sampler import probe_bytes
from app.core.request import Outcome, Tolerance
from app.core.runtime.progress import advance, expect
from app.core.runtime.resources import memory

# An eigenvalue at or under 0 would hold the quadrature bracket open by 20 times its squared overlap with the
# probes, which averages 1. So a bracket this narrow shows, with near certainty, that there is none.
PROOF_OF_DEFINITENESS = 1.0


class Refinement:
    """It is abandoned once finishing is expected to cost more than `patience`, or than an exact solver."""

    def __init__(
        self, sampler: RademacherSampler, diagnostics: Diagnostics, tolerance: Tolerance, patience: float = math.inf
    ) -> None:
        self._sampler, self._system, self._request = sampler, sampler.system, sampler.request
        self._diagnostics, self._tolerance, self._patience = diagnostics, tolerance, patience
        self._last_check = (0, math.inf)
        self._first_matvec = self._request.matvecs
        # What had been spent when the tolerance was first met.
        self._sufficient = math.inf
        self.abandoned = False
        #: What finishing was last expected to cost.
        self.expected = 0.0

    @property
    def spent(self) -> float:
        return (self._request.matvecs - self._first_matvec) / self._system.batch * self._system.step_cost

    def __iter__(self) -> Iterator[Outcome]:
        request, system, sampler = self._request, self._system, self._sampler
        count, n = int(min(system.batch, request.matvecs_left / 2)), sampler.K.n
        reported = 0.0
        while count >= FEWEST_PROBES:
            steps = range(2, int(min(MAX_STEPS, request.matvecs_left / count)) + 1)
            for truncation in sampler.add(count, steps):
                outcome, enough = self._check(truncation)
                advance(self.spent - reported)
                expect(0.0 if enough else self.expected, at_least=True)
                reported = self.spent
                yield outcome
                if enough and sampler.batches[-1].steps in steps:
                    break
            if self.abandoned or outcome.meets(self._tolerance):
                return
            if too_approximate(outcome, self._tolerance, request.options):
                return
            wanted = self._probes_wanted(outcome.estimate)
            self.expected = wanted / system.batch * sampler.steps * system.step_cost
            self.abandoned = wanted == 0 or self._too_slow()
            if self.abandoned or (wanted > 4 * MAX_PROBES and sampler.probes >= 4 * system.batch):
                return
            # The probes' variance is now measured, so this replaces the plan's forecast, unless solves will follow.
            expect(self.expected * min(1.0, MAX_PROBES / wanted), at_least=request.needs_solves)
            fitting = min(2**23 // (n * system.batch), memory() // probe_bytes(n, system.batch))
            widest = system.batch * max(1, min(4, fitting))
            most = min(widest, MAX_PROBES - sampler.probes, request.matvecs_left / (sampler.steps + 2))
            count = int(min(round_up(math.ceil(min(wanted, widest)), system.batch), most))

    def _too_slow(self) -> bool:
        return self.expected > min(self._patience, self._request.exact_seconds(self.expected))

    def _check(self, truncation: float) -> tuple[Outcome, bool]:
        """The outcome so far, and whether the newest batch, whose bracket is this wide, has had enough steps."""
        sampler, estimate = self._sampler, self._sampler.estimate()
        steps, sampler.steps_to_go, room = sampler.batches[-1].steps, 0.0, self._room(estimate)
        (before, wider), self._last_check = self._last_check, (steps, truncation)
        rate = math.log(wider / truncation) / (steps - before) if wider > truncation > 0 else 1e-3
        # A fit's loose tolerance only spares it probes. Its likelihood is still worth one product.
        wanted = len(sampler.batches) > 1 or self._request.score_error < 1
        if wanted or (truncation < room and _control_pays(estimate, truncation, room, rate)):
            sampler.buy_control()
            estimate = sampler.estimate()
        outcome = outcome_of(sampler, estimate, self._diagnostics)
        # Steps are cheaper than probes, so they take up whatever room sampling leaves.
        spare, share = room - estimate.sampling[0], cost_model.TRUNCATION_SHARE * room
        # A later batch's bracket is pooled with the others, so it keeps to the share that those were given.
        spare = spare if len(sampler.batches) == 1 else min(spare, share)
        goal = max(spare if spare > share / 2 else share, estimate.rounding / 10)
        goal = goal if outcome.proven else min(goal, PROOF_OF_DEFINITENESS)
        if truncation <= goal or outcome.settles(self._tolerance):
            if self._worth_narrowing(estimate, truncation):
                return outcome, False
            self._last_check = (0, math.inf)
            return outcome, True

        more = math.log(truncation / goal) / rate
        if not (self._request.clock.limited or self._request.options.trace):
            sampler.steps_to_go = more - 1
        batches = min(self._probes_wanted(estimate), MAX_PROBES) / self._system.batch
        # Convergence speeds up, so an early forecast is trusted only in proportion to the work behind it.
        self.expected = min((more + batches * (steps + more)) * self._system.step_cost, 5 * self.spent)
        if sampler.controlled:
            self.expected = max(self.expected, batches * steps * self._system.step_cost)
        self.abandoned = self._too_slow()
        return outcome, self.abandoned

    def _worth_narrowing(self, estimate: Estimate, truncation: float) -> bool:
        """A bracket is many times wider than its error, so while it is much of the interval cheap steps go on."""
        if truncation < (max(estimate.sampling) + estimate.rounding + self._system.skipped) / 2:
            return False
        self._sufficient = min(self._sufficient, self.spent)
        steps = 1 + (self.spent - self._sufficient) / self._system.step_cost
        cost = steps * max(self._system.step_cost, cost_model.LEAST_STEP)
        return not self._request.clock.late and cost < cost_model.NEGLIGIBLE / 2 + self._sufficient / 10

    def _room(self, estimate: Estimate) -> float:
        """What the tolerance leaves for Lanczos truncation and sampling together."""
        tolerance = self._tolerance(estimate.value) or 0.0
        return tolerance - estimate.rounding - self._system.skipped

    def _probes_wanted(self, estimate: Estimate) -> float:
        """0 where more probes would not help."""
        room = self._room(estimate)
        if room <= 0 or max(estimate.sampling) < room / 2:
            return 0
        target = room - min(self._sampler.truncation, cost_model.TRUNCATION_SHARE * room)
        return max(1.0, self._sampler.probes * ((max(estimate.sampling) / target) ** 2 - 1))


def _control_pays(estimate: Estimate, truncation: float, room: float, rate: float) -> bool:
    """Whether the control variate is needed, or saves more than the one product that it costs.

    It is taken to halve the sampling error, and so leaves more room for a bracket that falls at this rate.
    """
    below = estimate.sampling[0]
    needed = max(estimate.sampling) > room - truncation / 3
    return needed or min(truncation, room - below / 2) > (room - below) * math.exp(rate)


def too_approximate(outcome: Outcome, tolerance: Tolerance, options: Options) -> bool:
    """Whether float32 or a far field keeps this outcome from the tolerance. A budget is spent once."""
    large = outcome.avoidable and not outcome.avoidable < (tolerance(outcome.estimate.value) or 0.0) / 2
    return bool(large) and not (outcome.meets(tolerance) or options.budget)


def outcome_of(sampler: RademacherSampler, estimate: Estimate, diagnostics: Diagnostics) -> Outcome:
    first = sampler.batches[0]
    proven = sampler.system.definite or float((first.upper - first.lower).mean()) <= PROOF_OF_DEFINITENESS
    counts = replace(diagnostics, probes=sampler.probes, lanczos_steps=sampler.steps)
    diagnostics = replace(counts, preconditioner_logdet=sampler.offset)
    return Outcome(estimate, diagnostics, proven=proven, avoidable=sampler.avoidable)

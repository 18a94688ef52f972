"""Log-det-ective (Cortinovis and Toni, algorithm 4.1) and the fixed strategies it chooses between.

All estimate n·log(shift) + log det P + trace log M from ℓ + m products. They differ in how many go to the
sketch behind P and how many to probes of m Lanczos steps each.
"""

import math
from dataclasses import replace

from app.core.estimate import Estimate, pool
from app.core.estimators.gaussian import GaussianSampler
from app.core.options import DEFAULT_RANK, DEFAULT_STEPS, MAX_STEPS, Method
from app.core.parallel import spans
from app.core.preconditioners.nystrom import sketch_bytes, sketch_for
from app.core.resources import memory
from app.core.result import Diagnostics, LeaveOneOut, Notice, Switch
from app.core.run import Outcome, Run
from app.errors import InputError

FIRST_RANK = 100
_INDEFINITE = Notice(
    "indefinite",
    "H has negative eigenvalues, so the preconditioner helps less, and products alone cannot certify that "
    "H + shift·I is positive definite. Send `method` exact to be sure.",
)


class Detective:
    def __init__(self, run: Run, method: Method) -> None:
        self._run, self._options = run, run.options
        self._method = method
        self._m = run.options.lanczos_steps or DEFAULT_STEPS
        self._sketch = sketch_for(run)
        # One sampler for each rank that was probed, and the weight of one of its probes.
        self._stages: list[tuple[GaussianSampler, float]] = []
        self._diagnostics = Diagnostics(method=run.options.chosen_method, strategy="slq", reason="")

    def spend_budget(self) -> Outcome:
        """The paper's algorithm, with ℓ + m the budget or else ℓ = 400."""
        budget = self._options.budget
        self._probe(self._split(budget - self._run.spent - self._m if budget else DEFAULT_RANK))
        return self._outcome()

    def reach_tolerance(self, most: float) -> Outcome:
        """Double ℓ while rank pays, else add probes; within `most` products. Every product made is used."""
        run, m, operator = self._run, self._m, self._run.operator
        ell = min(FIRST_RANK, int(run.matvecs_left) - m) if self._options.budget else FIRST_RANK
        ell = max(ell, self._sketch.rank)
        self._probe(self._split(ell))
        while not run.met(estimate := self._outcome().estimate):
            sampler, tolerance = self._stages[-1][0], run.tolerance(estimate.value) or 0.0
            # Sampling error gets the room that truncation and rounding leave.
            room = tolerance - estimate.rounding - min(sum(estimate.truncation), tolerance / 2)
            left = min(run.matvecs_left, most - operator.work.matvecs)
            if room <= 0 or left < sampler.steps:
                break
            wanted = sampler.probes * (1.2 * (max(estimate.sampling) / room) ** 2 - 1)
            truncated = sum(estimate.truncation) > tolerance / 2
            can_double = (
                self._method != "slq"
                and 2 * ell + m - self._sketch.rank <= left
                and 2 * ell < operator.n
                and sketch_bytes(operator.n, 2 * ell) <= memory()
                and not run.late
            )
            if can_double and (truncated or self._rank_pays(wanted * sampler.steps, ell)):
                ell *= 2
                self._probe(self._split(ell))
            elif self._method == "one-sample" or (truncated and wanted <= 0):
                break
            else:
                self._probe(math.ceil(min(max(wanted, 1), 4 * sampler.probes + 16, left // sampler.steps)))
                if self._diagnostics.strategy == "one-sample":
                    reason = f"{self._diagnostics.reason} A few more probes then reached the tolerance sooner."
                    self._diagnostics = replace(self._diagnostics, strategy="mixed", reason=reason)
        return self._outcome()

    def _rank_pays(self, products: float, ell: int) -> bool:
        """Whether doubling ℓ is a better buy than this many products spent on probes."""
        if self._method != "log-det-ective":
            return True
        small, large = self._diagnostics.leave_one_out
        # Probes cut the variance in proportion to their number; rank has to do better than that.
        return products > ell and large.error**2 * large.rank < small.error**2 * small.rank

    def _split(self, ell: int) -> int:
        """Grow the sketch to this method's share of ℓ + m products. Returns the probes that the rest buys."""
        if ell < 0:
            raise self._too_small(0)
        if self._method == "log-det-ective":
            self._detect(ell)
        else:
            alpha = 0.5 if self._options.alpha is None else self._options.alpha
            share = {"one-sample": 1.0, "slq": 0.0}.get(self._method, alpha)
            self._sketch.grow(_floor(share * ell))
            self._diagnostics = replace(self._diagnostics, strategy=self._method, reason="As requested.")  # type: ignore[arg-type]
        return (
            1
            if self._diagnostics.strategy == "one-sample"
            else max(1, (ell + self._m - self._sketch.rank) // self._m)
        )

    def _detect(self, ell: int) -> None:
        beta, m, sketch = self._options.beta or 0.75, self._m, self._sketch
        if _floor(beta**2 * ell) < 1:
            raise self._too_small(math.ceil(beta**-2))
        sketch.grow(_floor(beta * ell))
        # The sketch is smaller than asked only under a time limit.
        large = min(sketch.rank, _floor(beta * ell))
        small = _floor(beta**2 * ell) if large == _floor(beta * ell) else max(1, _floor(beta * large))
        errors = tuple(LeaveOneOut(rank, sketch.error(rank)) for rank in (small, large))
        switch = Switch(m / ((1 - beta) * beta * ell + m) * errors[0].error ** 2, errors[1].error ** 2)
        if one := switch.left >= switch.right:
            sketch.grow(ell)
        verdict = "fast enough that rank is the better buy" if one else "too slowly for more rank to pay"
        self._diagnostics = replace(
            self._diagnostics,
            strategy="one-sample" if one else "mixed",
            reason=f"From rank {small} to {large} the sketch's error falls {verdict}.",
            leave_one_out=errors,
            switch=switch,
        )

    def _probe(self, count: int) -> None:
        run, options, sketch = self._run, self._options, self._sketch
        if not self._stages or self._stages[-1][0].rank != sketch.rank:
            if self._stages:
                self._stages[-1][0].retire()
            # The variance of a probe is about 2‖A − Â‖²_F, and the sketch knows that without any probe.
            error = sketch.error(sketch.rank) if sketch.rank and options.has_tolerance else 1.0
            self._stages.append((GaussianSampler(run, sketch), max(error, 1e-100) ** -2))
        fixed = options.lanczos_steps is not None or (options.budget is not None and not options.has_tolerance)

        def enough(estimate: Estimate, truncation: float) -> bool:
            run.offer(self._outcome())
            tolerance = run.tolerance(estimate.value)
            if tolerance is not None:
                return truncation <= max(tolerance / 4, estimate.rounding)
            return (
                truncation
                <= estimate.std_error * math.sqrt(self._stages[-1][0].probes / count) / 2 + estimate.rounding
            )

        for batch in spans(count, max(1, min(64, 2**24 // run.operator.n))):
            size = batch.stop - batch.start
            longest = int(min(self._m if fixed else MAX_STEPS, run.matvecs_left / size))
            if longest < self._m:
                break
            self._stages[-1][0].add(size, range(self._m, longest + 1), enough)

    def _outcome(self) -> Outcome:
        samplers = [sampler for sampler, _ in self._stages if sampler.probes]
        weights = [sampler.probes * weight for sampler, weight in self._stages if sampler.probes]
        last = samplers[-1]
        diagnostics = replace(
            self._diagnostics,
            rank=last.rank,
            probes=sum(sampler.probes for sampler in samplers),
            lanczos_steps=last.steps,
            preconditioner_logdet=last.offset,
        )
        indefinite = not last.floor and not self._run.operator.semidefinite
        estimate = pool([sampler.estimate() for sampler in samplers], weights)
        return Outcome(estimate, diagnostics, (_INDEFINITE,) if indefinite else ())

    def _too_small(self, ell: int) -> InputError:
        return self._run.budget_too_small(
            self._run.spent + ell + self._m, f", or fewer than {self._m} `lanczos_steps`"
        )


def _floor(value: float) -> int:
    """⌊value⌋ as on paper: 0.29·100 is 29, whatever binary rounding makes of it."""
    return math.floor(value + 1e-9)

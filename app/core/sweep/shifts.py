"""Computes at as few of the shifts as will do, and interpolates the rest; or, see `together`, does all at once.

The computed ones share whatever does not depend on the shift: the sketch, merged points, neighbours and the
sparse ordering. Their probes are independent, so their errors partly cancel where they are combined.
"""

import math
import time
from bisect import bisect
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from app.core.answering import answer, check_diagonal, from_diagonal, in_time, make_operator, working
from app.core.arrays import EPS, Floats
from app.core.auto.sparse import SparseAuto
from app.core.estimate import Estimate
from app.core.exact.routes import shortcut
from app.core.operators.base import Operator
from app.core.operators.stored import SparseOperator
from app.core.options import Options
from app.core.parallel import OutOfTimeError, check_time, computing
from app.core.result import Diagnostics, Result
from app.core.run import Outcome, Run, draw_seed
from app.core.sweep.interpolation import interpolate, known_spectrum
from app.core.sweep.together import Together, suits
from app.core.verdict import judge
from app.errors import InputError

# A computed shift aims this far inside its tolerance, to leave room for the interpolation beside it.
_NODE_SHARE = 0.7
# Up to this size every shift is simply computed.
_SMALL = 500


def sweep(matrix: Any, shifts: Sequence[float], options: Options) -> list[Result]:
    """One result for each shift, in their order. `options.shift` must be the least of them."""
    started = time.monotonic()
    with working(started, options) as deadline:
        distinct, places = np.unique(shifts, return_inverse=True)
        work = Sweep(make_operator(matrix, options), distinct, options, started)

        def listed(results: list[Result]) -> list[Result]:
            return [results[place] for place in places]

        return in_time(
            deadline, lambda: (work.matvecs, None), lambda: listed(work.finish()), lambda: listed(work.results())
        )


class Sweep:
    """For rising `shifts`. Before it is judged, a result gains its `offsets` entry, and `slack` in its rounding."""

    def __init__(
        self,
        operator: Operator,
        shifts: Floats,
        options: Options,
        started: float,
        offsets: Floats | None = None,
        slack: float = 0.0,
    ) -> None:
        self._operator, self._shifts, self._started, self._slack = operator, shifts, started, slack
        self._offsets = np.zeros(len(shifts)) if offsets is None else offsets
        seed = draw_seed() if options.seed is None else options.seed
        self._options = replace(options, method=options.chosen_method, seed=seed)
        self._tolerant = self._options.tolerance(1.0) is not None
        self._shared: dict[str, Any] = {}
        self._computed: dict[int, tuple[Estimate, Result]] = {}
        self._current: tuple[int, Run] | None = None
        self._matvecs = 0
        for end in (0, len(shifts) - 1):
            check_diagonal(self._run(end))
        self._together: Together | None = None
        self._settled: dict[int, Result] = {}

    @property
    def _left(self) -> list[int]:
        return [index for index in range(len(self._shifts)) if index not in self._settled]

    def _settle_together(self) -> None:
        operator, options, shift = self._operator, self._options, float(self._shifts[0])
        wanted = options.method == "auto" and not options.budget and len(self._shifts) > 3
        if not (wanted and isinstance(operator, SparseOperator) and suits(operator, shift)):
            return
        runs = [self._run(index) for index in range(len(self._shifts))]
        if shortcut(runs[0]) or SparseAuto(runs[0], operator).has_little_fill(times=4):
            return
        runs[0].rng = runs[0].rng.spawn(1)[0]
        self._together = Together(operator, runs, known_spectrum(operator, shift))
        outcomes = self._together.settle()
        self._settled = {k: self._judged(k, outcome, timed_out=False) for k, outcome in outcomes.items()}

    @property
    def matvecs(self) -> int:
        return self._matvecs + self._operator.work.matvecs

    def finish(self) -> list[Result]:
        every = self._options.method == "exact" or self._operator.n <= max(_SMALL, self._options.budget or 0)
        if not every:
            self._settle_together()
        left = self._left
        for index in dict.fromkeys([*left[:1], *left[-1:], *(left if every else ())]):
            check_time()
            self._compute(index)
        while True:
            nodes = {index: estimate for index, (estimate, _) in self._computed.items()}
            excess = {k: guess.reach - self._target(k, guess) for k, guess in self._interpolated(nodes).items()}
            if max(excess.values(), default=0.0) <= 0:
                return self.results(timed_out=False)
            check_time()
            self._compute(max(excess, key=excess.__getitem__))

    def results(self, *, timed_out: bool = True) -> list[Result]:
        """From what has been computed so far."""
        known, left, current = dict(self._computed), self._left, self._current
        for end in {*left[:1], *left[-1:]} - known.keys():
            outcome = current[1].best if current and current[0] == end else None
            outcome = (
                outcome or (self._together and self._together.outcomes.get(end)) or from_diagonal(self._run(end))
            )
            known[end] = outcome.estimate, self._judged(end, outcome, timed_out=True)
        results = self._settled | {index: result for index, (_, result) in known.items()}
        order = sorted(known)
        for index, estimate in self._interpolated({k: estimate for k, (estimate, _) in known.items()}).items():
            sides = [known[k][1] for k in _either_side(order, index)]
            diagnostics = Diagnostics(
                method=self._options.chosen_method,
                strategy="interpolated",
                reason=f"From the {len(known)} values that were computed. Its error bound counts as truncation.",
            )
            inherited = {notice.code: notice for side in sides for notice in side.warnings}
            result = self._judged(
                index, Outcome(estimate, diagnostics), timed_out=timed_out or "time_limit" in inherited
            )
            if self._tolerant:
                doubts = tuple(
                    inherited[code]
                    for code in ("definiteness_unproven", "indefinite", "lower_bound")
                    if code in inherited
                )
                unproven = "definiteness_unproven" in inherited
                result = replace(
                    result, converged=result.converged and not unproven, warnings=result.warnings + doubts
                )
            elif not timed_out:
                result = replace(
                    result, converged=all(side.converged for side in sides), warnings=tuple(inherited.values())
                )
            results[index] = replace(result, diagnostics=replace(result.diagnostics, matvecs=0, entries=0))
        return [results[index] for index in range(len(self._shifts))]

    def _run(self, index: int, share: float = 1.0, **changes: Any) -> Run:
        def accuracy(value: float) -> float | None:
            tolerance = self._options.tolerance(value + self._offsets[index])
            # Where the result passes through 0, a relative tolerance is far tighter than those beside it.
            crossing = not (self._options.atol or self._offsets[index]) and abs(value) < self._operator.n / 10
            return tolerance and (1.0 if crossing else share) * tolerance

        options = replace(self._options, shift=float(self._shifts[index]), **changes)
        run = Run(self._operator, options, time.monotonic(), accuracy if self._tolerant else None, self._shared)
        run.rng = np.random.default_rng([run.seed, index])
        return run

    def _compute(self, index: int) -> None:
        work, count = self._operator.work, len(self._left)
        self._matvecs, work.matvecs, work.entries = self.matvecs, 0, 0
        left = self._started + (self._options.time_limit or math.inf) - time.monotonic()
        # Each takes a share of the time that leaves some for the few that will follow.
        seconds = max(left, 1e-9) / min(count - len(self._computed), max(2, 6 - len(self._computed)))
        run = self._run(index, _NODE_SHARE if count > 2 else 1.0, time_limit=seconds if left < math.inf else None)
        self._current = index, run
        try:
            with computing(run.started + seconds):
                outcome = answer(run)
        except OutOfTimeError:
            outcome = run.best or from_diagonal(run)
        except InputError as error:
            raise InputError(error.code, f"At shift {run.options.shift:.6g}: {error.detail}") from None
        self._computed[index] = outcome.estimate, self._judged(index, outcome, timed_out=run.late)

    def _judged(self, index: int, outcome: Outcome, *, timed_out: bool) -> Result:
        run = Run(self._operator, replace(self._options, shift=float(self._shifts[index])), self._started)
        estimate, offset = outcome.estimate, float(self._offsets[index])
        rounding = estimate.rounding + 2 * EPS * abs(offset) + self._slack
        moved = replace(estimate, value=estimate.value + offset, rounding=rounding)
        return judge(
            run, replace(outcome, estimate=moved), timed_out=timed_out and outcome.diagnostics.strategy != "exact"
        )

    def _interpolated(self, nodes: dict[int, Estimate]) -> dict[int, Estimate]:
        order, rest = sorted(nodes), [index for index in self._left if index not in nodes]
        if not rest:
            return {}
        least = float(self._shifts[order[0]])
        d, spectrum = self._shifts - least, known_spectrum(self._operator, least)
        return dict(zip(rest, interpolate(spectrum, d[order], [nodes[k] for k in order], d[rest]), strict=True))

    def _target(self, index: int, estimate: Estimate) -> float:
        """The tolerance. Where there is none, or it cannot be met, nearly the neighbours' accuracy."""
        sides = [self._computed[k] for k in _either_side(sorted(self._computed), index)]
        alike = 1.5 * max(side.reach for side, _ in sides)
        if (tolerance := self._options.tolerance(estimate.value + self._offsets[index])) is None:
            return max(alike, 1e-5 * abs(estimate.value))
        return tolerance if any(result.converged for _, result in sides) else max(tolerance, alike)


def _either_side(order: list[int], index: int) -> list[int]:
    place = bisect(order, index)
    return order[place - 1 : place + 1]

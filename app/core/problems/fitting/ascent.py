"""Newton's method on the likelihood of some or all of the points, in a trust region."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from app.core import cost_model
from app.core.arrays import Floats, Integers
from app.core.problems.fitting.information import Information, Quadratic
from app.core.problems.fitting.space import Space
from app.core.problems.fitting.steps import Prospect, Steps, with_secant
from app.core.problems.likelihood import Evaluation, Likelihood
from app.core.problems.observations import Observations
from app.core.problems.running import as_operator
from app.core.request import Request
from app.core.runtime.progress import next_round
from app.errors import InputError

_MOST_EVALUATIONS, _MOST_REFINEMENTS = 80, 3
#: The refusals that only show that the parameters have gone too far.
TOO_FAR = ("rounding_limit", "not_positive_definite", "out_of_range")
# With less than this to gain, the next point may be the last, and so is worth a precise gradient.
_NEAR = 10.0


@dataclass(frozen=True)
class Point:
    values: Floats
    likelihood: Likelihood
    model: Quadratic
    prospect: Prospect

    @property
    def height(self) -> float:
        return self.likelihood.log_likelihood

    @property
    def exact(self) -> bool:
        return self.likelihood.diagnostics.strategy == "exact"


class Ascent:
    """On these `rows`, or all. `accepted` is told each point that becomes the `best` of all climbs."""

    def __init__(
        self,
        space: Space,
        data: Observations,
        rows: Integers | None,
        request: Request,
        steps: Steps,
        accepted: Callable[[Point], None],
    ) -> None:
        self._space, self._rows, self._request, self._steps, self._accepted = space, rows, request, steps, accepted
        self.data = data if rows is None else data.subset(rows)
        # The value's own error need only tell good steps from bad; it is the gradient that finds the maximum.
        self._margin, self._refinements = max(0.5, 2e-4 * len(self.data.block)), 0
        self._precise = len(self.data.block) <= cost_model.PRECISE_FIT
        aim = cost_model.SCORE_ERROR if self._precise else cost_model.LARGE_SCORE_ERROR
        self._score_error = aim if rows is None else 1.0
        self.best: Point | None = None
        self._evaluations = 0
        # Only the last evaluation is kept, for the memory that it takes.
        self._last: tuple[Floats, Information] | None = None

    def evaluation(self, values: Floats, *, gradient: bool) -> Evaluation:
        self._evaluations += 1
        # A likelihood takes about linear time, and all later subsets together are little more than the whole.
        later = 0 if self._rows is None else cost_model.FIT_EVALUATIONS * len(self._space.points) / len(self._rows)
        next_round(max(1, cost_model.FIT_EVALUATIONS - self._evaluations) + later)
        kernel, shift = self._space.model(values)
        options = self._request.options
        options = replace(options, plan=None, method=None) if self._rows is not None else options
        options = replace(options, shift=shift, gradient=gradient, rtol=None, atol=self._margin, trace=False)
        H = as_operator(self._space.matrix(kernel, self._rows), options)
        H.work = self._request.work
        request = replace(self._request, options=options, gradient=gradient, method=options.chosen_method)
        request = replace(request, score_error=self._score_error) if gradient else request
        return Evaluation(H, self.data, request, None if options.method or options.plan else cost_model.EXACT_FIT)

    def value(self, values: Floats) -> Likelihood | None:
        try:
            return self.evaluation(values, gradient=False).finish()
        except InputError as error:
            if error.code not in TOO_FAR:
                raise
            return None

    def climb(
        self,
        values: Floats,
        enough: Callable[[Point], bool],
        tolerance: Callable[[Point], float] | None,
        near: Point | None,
    ) -> Point:
        """Until a point is good `enough`, or no step gains. Under a `tolerance`, a noisy gradient is made finer."""
        self._offer(best := self._point(values, near), None)
        model, radius, judged = best.model, 1.0, None
        for _ in range(_MOST_EVALUATIONS):
            step, gain = self._steps.step(best.values, model, radius)
            due = best is self.best and best is not judged and gain < _NEAR
            finer = bool(tolerance and due and self._refine(best, tolerance(best)))
            judged = best if gain < _NEAR else None
            stalled = enough(best) or gain < max(best.prospect.doubt / 100, 1e-9)
            if stalled and not finer:
                break
            try:
                point = self._point(self._steps.moved(best.values, step), best)
            except InputError as error:
                if error.code not in TOO_FAR:
                    raise
                point = None
            # A finer gradient is the better guide, even if its point is a little lower.
            if point and (gained := _gain(best, point)) > (-1.0 if finer else 0.0):
                radius = min(1.0, 2 * radius) if finer or gained > gain / 4 else radius / 2
                model = with_secant(point.model, np.log(point.values / best.values), best.model)
                self._offer(point, best)
                best = point
            else:
                radius = min(radius, float(np.abs(step).max())) / 3
        return best

    def covariance(self, point: Point) -> Floats:
        if not (self._last and self._last[0] is point.values):
            self._point(point.values, point)
        assert self._last
        return self._last[1].covariance(point.model.directions, np.random.default_rng([self._request.seed, 2]))

    def _offer(self, point: Point, before: Point | None) -> None:
        if self.best is before or not self.best or point.height > self.best.height:
            self.best = point
            self._accepted(point)

    def _refine(self, point: Point, tolerance: float) -> bool:
        """Ask more of later evaluations, if this one's gradient is too noisy and that can be helped."""
        plan, spread = self._request.options.plan, point.model.std_errors()
        if point.exact or self._refinements == _MOST_REFINEMENTS or (plan and plan.probes):
            return False
        if not self._precise and point.prospect.most < tolerance:
            return False
        share = float(np.max(point.model.numerical_errors / spread, initial=0.0, where=spread < 1))
        excess = math.sqrt(point.prospect.doubt / (0.6 * tolerance)) if tolerance else math.inf
        if self._precise and not point.prospect.vanishing.any():
            excess = max(excess, share / (1.2 * cost_model.SCORE_ERROR))
        if excess <= 1:
            return False
        # The errors of the value and of the gradient fall together.
        (low, high), factor = point.likelihood.interval, min(1.5 * excess, 100.0)
        self._margin, self._refinements = min(self._margin, (high - low) / 2) / factor, self._refinements + 1
        self._score_error = min(self._score_error, (share or self._score_error) / factor)
        if self._precise:
            self._request = replace(self._request, first_attempt=self._refinements - 1)
        return True

    def _point(self, values: Floats, near: Point | None) -> Point:
        self._last = None
        found = (evaluation := self.evaluation(values, gradient=True)).finish()
        if not evaluation.traces:
            raise InputError("rounding_limit", "K is too near singular to solve with. Start from a larger `shift`.")
        self._last = values, Information(self._space, evaluation)
        model = self._last[1].quadratic(near.model if near else None)
        if not np.isfinite(model.root.sum() + model.score.sum() + model.errors.sum()):
            raise InputError("out_of_range", "The information overflowed. Scale `y` to a moderate size.")
        return Point(values, found, model, self._steps.prospect(values, model))


def _gain(before: Point, after: Point) -> float:
    """By the trapezoid rule on the gradients, which are far more precise, as far as the values' intervals allow."""
    slope = float((before.model.gradient + after.model.gradient) @ np.log(after.values / before.values)) / 2
    (low, high), (new_low, new_high) = before.likelihood.interval, after.likelihood.interval
    return min(max(slope, new_low - high), new_high - low) if math.isfinite(slope) else -math.inf

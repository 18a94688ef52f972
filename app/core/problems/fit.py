"""Maximum likelihood, or restricted maximum likelihood, for the variances, lengthscales and noise of a process."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from app.core import cost_model
from app.core.arrays import EPS, Floats, Integers
from app.core.interface.checks import check_kind
from app.core.interface.estimate import Estimate
from app.core.interface.kernel import Kernel
from app.core.interface.options import Options
from app.core.interface.result import Diagnostics, Iteration, Notice
from app.core.operators.base import Work
from app.core.operators.kernel import KernelMatrix
from app.core.problems.fitting.ascent import Ascent, Point
from app.core.problems.fitting.findings import Estimated, estimates, findings
from app.core.problems.fitting.search import Search
from app.core.problems.fitting.space import Space
from app.core.problems.fitting.start import at_range, candidates, given_values, subsets, typical_variance
from app.core.problems.fitting.steps import Steps
from app.core.problems.likelihood import Likelihood, on_points
from app.core.problems.observations import Covariates, Mean, Observations, observations
from app.core.problems.running import computing, given, in_time, new_request, refuse_options
from app.core.request import Request
from app.core.runtime import progress
from app.errors import InputError

_ATOL = 0.5
# The gains that are left on the first subset, and on later ones.
_FIRST_GAIN, _SUBSET_GAIN = 0.05, 1.0
# A warning about one evaluation's tolerance says nothing of the fit's.
_OF_EVALUATIONS = ("tolerance_missed", "time_limit", "no_gradient")


@dataclass(frozen=True, kw_only=True)
class FitDiagnostics(Diagnostics):
    """How the last likelihood was reached; the work of the whole fit; and the points that it went through."""

    iterations: tuple[Iteration, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Fit(Likelihood):
    """The kernel and shift of greatest likelihood, with the likelihood there."""

    kernel: Kernel
    parameters: tuple[Estimated, ...]
    diagnostics: FitDiagnostics


def fit(
    matrix: KernelMatrix,
    y: ArrayLike,
    options: Options | None = None,
    *,
    noise: ArrayLike | None = None,
    mean: Mean | None = None,
    covariates: Covariates | None = None,
    reml: bool = False,
    fixed: Sequence[str] = (),
) -> Fit:
    """Maximise `likelihood` over the kernel's variances and lengthscales and `options.shift`, but for the `fixed`.

    Their values are only starts, and need not be given. It has converged when the exact likelihood is within
    `options.atol`, by default 0.5, of its maximum.

    >>> times = np.arange(200.0)
    >>> y = np.sin(times / 10) + np.random.default_rng(0).normal(5, 0.1, 200)
    >>> found = fit(KernelMatrix(Kernel("rbf"), times), y, mean="constant")
    >>> found.converged, round(found.shift, 2), round(found.coefficients[0].value)
    (True, 0.01, 5)
    """
    refuse_options(options := given(options), "a fit", "budget", "lanczos_steps", "alpha", "beta")
    if options.method not in (None, "auto", "exact"):
        raise InputError("invalid_request", "A fit needs solves, which sketches lack. Send `method` auto or exact.")
    check_kind("kernel", on_points(matrix).kernel, Kernel)
    with computing(options) as clock:
        space = Space(matrix, options.shift, [fixed] if isinstance(fixed, str) else fixed)
        data = observations(len(space.points), y, noise, mean, covariates, reml)
        _check_enough(space, data)
        work = _Fitting(space, data, new_request(options, clock, Work()))
        return in_time(clock, work.state, work.finish, partial(work.answer, interrupted=True))


def _check_enough(space: Space, data: Observations) -> None:
    n, residual, needed = len(space.points), data.block[:, 0], len(space.free) + data.p
    if n <= needed:
        raise InputError(
            "too_few_points",
            f"{n} points cannot determine {needed} parameters. Send more points, or hold some by `fixed`.",
        )
    if np.ptp(residual) <= 64 * EPS * max(float(np.abs(data.c).sum()) / math.sqrt(n), abs(residual[0])):
        what = "is constant" if data.p < 2 else "is constant, or an exact linear function of the covariates"
        raise InputError("constant_response", f"`y` {what}, so no covariance can be fitted. Check its column.")
    if not np.square(residual).mean() > 1e-200:
        raise InputError("out_of_range", "`y` is so small that its squares underflow. Scale it up.")


class _Fitting:
    def __init__(self, space: Space, data: Observations, request: Request) -> None:
        self._space, self._data, self._request = space, data, request
        self._rng, self._variance = request.new_rng(), typical_variance(data)
        self._given = given_values(space, self._variance)
        # The best values so far.
        self._values = at_range(space, self._variance, [0.5] * len(space.views), 0.4)
        self._steps, self._iterations = Steps(space, self._values, self._given), list[Iteration]()
        self._whole = self._on(None)
        self._latest: Point | None = None
        self._covariance: Floats | None = None

    def finish(self) -> Fit:
        first, *later = subsets(self._space, self._rng)
        search = self._search(self._on(first), lambda point: point.prospect.gain < _FIRST_GAIN)
        starts = search.explore([self._given, *candidates(self._space, self._variance, self._rng)])
        # A kernel that says nothing has the lengthscale and variance 1.
        meant = any(each.given != (each.kind != "shift") for each in self._space.free)
        given = self._given if meant and not search.is_hopeless(self._given) else None
        for rows in later:
            search = self._search(self._on(rows), lambda point: point.prospect.gain < _SUBSET_GAIN)
            starts = search.follow(starts, None)
        self._search(self._whole, self._is_enough, self._tolerance).follow(starts, given)
        if self._best and self._best.model.directions.size:
            self._covariance = self._whole.covariance(self._best)
        return self.answer(interrupted=False)

    @property
    def _best(self) -> Point | None:
        return self._whole.best

    def state(self) -> tuple[int, Estimate | None]:
        if not self._best:
            return self._request.matvecs, None
        value, (low, high) = self._best.likelihood.log_likelihood, self._best.likelihood.interval
        return self._request.matvecs, Estimate(value, truncation=(value - low, high - value))

    def answer(self, *, interrupted: bool) -> Fit:
        best, request = self._best, self._request
        values = best.values if best else self._values
        found = best.likelihood if best else self._whole.evaluation(values, gradient=False).so_far()
        notices = [notice for notice in found.warnings if notice.code not in _OF_EVALUATIONS]
        solved = not any(notice.code in ("solve_unfinished", "definiteness_unproven") for notice in notices)
        converged = bool(best and solved and not interrupted and best.prospect.most <= self._tolerance(best))
        if interrupted:
            message = (
                "The time limit came first; this is the best point so far. Raise `time_limit`, or start from it."
            )
            notices.append(Notice("time_limit", message))
        elif best and solved and not converged:
            message = f"The likelihood may be up to {best.prospect.most:.3g} short of its maximum."
            notices.append(Notice("tolerance_missed", f"{message} No step gains more: see the other warnings."))
        parameters = estimates(self._space, values, best, self._covariance)
        notices += (
            findings(self._space, self._data, self._steps, best, parameters) if best and not interrupted else []
        )
        work: dict[str, Any] = {
            "matvecs": request.matvecs,
            "entries": request.work.entries,
            "seconds": request.clock.elapsed,
        }
        changed: dict[str, Any] = {
            "converged": converged,
            "warnings": tuple(notices),
            "gradient": found.gradient if request.options.gradient else None,
            "diagnostics": FitDiagnostics(**vars(found.diagnostics) | work, iterations=tuple(self._iterations)),
        }
        return Fit(**vars(found) | changed, kernel=self._space.model(values)[0], parameters=parameters)

    def _on(self, rows: Integers | None) -> Ascent:
        return Ascent(self._space, self._data, rows, self._request, self._steps, self._accept)

    def _search(
        self, ascent: Ascent, enough: Callable[[Point], bool], tolerance: Callable[[Point], float] | None = None
    ) -> Search:
        def climb(start: Floats, is_known: Callable[[Point], bool]) -> Point:
            return ascent.climb(start, lambda point: enough(point) or is_known(point), tolerance, self._latest)

        return Search(self._space, self._steps, self._variance, ascent, climb)

    def _accept(self, point: Point) -> None:
        named = {each.name: value for each, value in zip(self._space.free, point.values.tolist(), strict=True)}
        self._iterations.append(Iteration(point.likelihood.n, point.height, named))
        self._values, self._latest = point.values, point
        progress.iterated(tuple(self._iterations))

    def _tolerance(self, point: Point) -> float:
        options = self._request.options
        return (options.tolerance(point.likelihood.log_likelihood) or 0.0) if options.has_tolerance else _ATOL

    def _is_enough(self, point: Point) -> bool:
        """Well within the tolerance, so that what is left of the step is small beside the standard errors."""
        if point.likelihood.n > cost_model.PRECISE_FIT and not point.exact:
            return point.prospect.most < self._tolerance(point)
        share = 1 / 20 if point.prospect.vanishing.any() else 1e-5 if point.exact else 1 / 250
        return point.prospect.gain < share * self._tolerance(point)

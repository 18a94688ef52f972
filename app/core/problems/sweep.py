"""One matrix at many shifts. It computes as few of them as will do, and interpolates the rest.

The computed ones share whatever does not depend on the shift: the sketch, merged points, neighbours and the
sparse ordering. Their probes are independent, so their errors partly cancel where they are combined.
"""

from bisect import bisect
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from app.core import cost_model
from app.core.arrays import EPS, Floats
from app.core.interface.estimate import Estimate
from app.core.interface.options import Options
from app.core.interface.result import Diagnostics, Result
from app.core.operators.base import Operator
from app.core.operators.shifted import Shifted
from app.core.problems.derivatives import with_traces
from app.core.problems.interpolation import interpolate
from app.core.problems.report import report
from app.core.problems.running import as_shifted, computing, given, in_time, new_request, numbers, refuse_options
from app.core.request import Outcome, Request, Tolerance
from app.core.runtime.clock import Clock, OutOfTimeError, check_time
from app.core.runtime.progress import next_round
from app.core.select import Selector
from app.core.selected import Selected
from app.errors import InputError


def sweep(
    matrix: Any, shifts: ArrayLike, options: Options | None = None, *, noise: ArrayLike | None = None
) -> list[Result]:
    """`logdet` for each shift, in their order, at the price of a few.

    Leave `options.shift` at 0, or set it to the least of the shifts.

    >>> [round(result.logdet, 6) for result in sweep(np.array([[2, 1], [1, 2]]), [1, 0])]
    [2.079442, 1.098612]
    """
    distinct, places = np.unique(numbers("shifts", shifts, least=0), return_inverse=True)
    options = given(options)
    refuse_options(options, "a sweep", "gradient", "plan", *["shift"] * (options.shift != float(distinct[0])))
    options = replace(options, shift=float(distinct[0]))
    with computing(options) as clock:
        K, checked = as_shifted(matrix, options, noise)
        work = Sweep(Selector(), H := K.operator, distinct, new_request(options, clock, H.work), noise=checked)

        def listed(results: list[Result]) -> list[Result]:
            return [results[place] for place in places]

        return in_time(
            clock, lambda: (H.work.matvecs, None), lambda: listed(work.finish()), lambda: listed(work.results())
        )


class _Node(NamedTuple):
    outcome: Outcome
    result: Result


class Sweep:
    """For rising `shifts`. Before it is judged, a result gains its `offsets` entry, and `slack` in its rounding."""

    def __init__(
        self,
        selector: Selector,
        H: Operator,
        shifts: Floats,
        request: Request,
        offsets: Floats | None = None,
        slack: float = 0.0,
        noise: Floats | None = None,
    ) -> None:
        self._least = Shifted.with_noise(H, 0.0, noise)
        self._selector, self._H, self._shifts, self._request, self._slack = selector, H, shifts, request, slack
        self._offsets = np.zeros(len(shifts)) if offsets is None else offsets
        # Outcomes from probes that served all shifts at once, and the results that those have settled.
        self._shared: list[Outcome] = []
        self._settled: dict[int, Result] = {}
        self._computed: dict[int, _Node] = {}
        self._current: tuple[int, Selected] | None = None
        self._following = 0
        for end in (0, -1):
            self._K(end).check_diagonal()

    def finish(self, following: int = 0) -> list[Result]:
        """`following` is the number of shifts that the caller will have computed after these."""
        self._following = following
        request, count, every = self._request, len(self._shifts), self._every
        if not every:
            tolerances, probes = list(map(self._tolerance, range(count))), replace(request, stream=count)
            for outcomes in self._selector.all_shifts(self._K(0), probes, self._shifts, tolerances):
                self._shared = outcomes
            settled = ((k, outcome) for k, outcome in enumerate(self._shared) if outcome.settles(tolerances[k]))
            self._settled = {k: self._node(k, outcome, request).result for k, outcome in settled}
        left = self._left
        for index in dict.fromkeys([*left[:1], *left[-1:], *(left if every else ())]):
            self._compute(index)
        while True:
            excess = {
                k: guess.margin - self._target(k, guess) for k, guess in self._interpolated(self._computed).items()
            }
            if max(excess.values(), default=0.0) <= 0:
                return self.results(interrupted=False)
            self._compute(max(excess, key=excess.__getitem__))

    def results(self, *, interrupted: bool = True) -> list[Result]:
        """From what has been computed so far."""
        known, left, current, shared = dict(self._computed), self._left, self._current, self._shared
        free = replace(self._request, before=copy(self._H.work))
        for end in {*left[:1], *left[-1:]} - known.keys():
            F = current[1] if current and current[0] == end else Selected(self._selector, self._K(end), free)
            known[end] = self._node(
                end, shared[end] if shared and not F.best else F.so_far, F.request, interrupted=True
            )
        results, order = self._settled | {index: node.result for index, node in known.items()}, sorted(known)
        reason = f"From the {len(known)} values that were computed. Its error bound counts as truncation."
        diagnostics = Diagnostics(method=self._request.method, strategy="interpolated", reason=reason)
        for index, estimate in self._interpolated(known).items():
            outcomes, sides = zip(*(known[k] for k in _either_side(order, index)), strict=True)
            notices = tuple({notice.code: notice for outcome in outcomes for notice in outcome.notices}.values())
            warnings = {notice.code: notice for side in sides for notice in side.warnings}
            outcome = Outcome(estimate, diagnostics, notices, proven=all(outcome.proven for outcome in outcomes))
            result = self._node(index, outcome, free, interrupted=interrupted or "time_limit" in warnings).result
            if self._request.tolerance(1.0) is None and not interrupted:
                # With no tolerance to judge it by, it is as good as the values that it comes from.
                result = replace(
                    result, converged=all(side.converged for side in sides), warnings=tuple(warnings.values())
                )
            results[index] = result
        return [results[index] for index in range(len(self._shifts))]

    @property
    def _every(self) -> bool:
        """Whether every shift is computed, and none interpolated."""
        request = self._request
        small = self._H.n <= max(cost_model.SMALL_SWEEP, request.options.budget or 0)
        return request.method == "exact" or request.gradient or small

    @property
    def _left(self) -> list[int]:
        return [index for index in range(len(self._shifts)) if index not in self._settled]

    def _K(self, index: int) -> Shifted:
        shift = float(self._shifts[index])
        return replace(self._least, shift=self._least.shift + shift, given_shift=shift)

    def _tolerance(self, index: int, share: float = 1.0) -> Tolerance:
        options, offset, n = self._request.options, float(self._offsets[index]), self._H.n

        def tolerance(value: float) -> float | None:
            # Where the result passes through 0, a relative tolerance is far tighter than those beside it.
            crossing = not (options.atol or offset) and abs(value) < n / 10
            return (allowed := options.tolerance(value + offset)) and (1.0 if crossing else share) * allowed

        return tolerance

    def _compute(self, index: int) -> None:
        check_time()
        K, whole, count, done = self._K(index), self._request.clock, len(self._left), len(self._computed)
        following = self._following + min(count - done - 1, count if self._every else cost_model.SWEEP_NODES)
        # One shift may be far harder than the rest, as where the result is near 0.
        next_round(following, earlier=done * (done > 1))
        # An estimate takes a share of the time that leaves some for the few that will follow. A factorisation that
        # is cut short gives nothing, so it takes what it needs.
        shares = (
            1
            if self._request.method == "exact"
            else min(count - done, count if self._request.gradient else max(2, 6 - done))
        )
        clock = Clock(max(whole.limit - whole.elapsed, 1e-9) / shares)
        tolerance = self._tolerance(index, cost_model.NODE_SHARE if count > 2 else 1.0)
        request = replace(self._request, tolerance=tolerance, clock=clock, stream=index, before=copy(self._H.work))
        self._current = index, (F := Selected(self._selector, K, request))
        traces = None
        try:
            with clock.enforced():
                traces = F.traces() if request.gradient else None
                outcome, interrupted = F.logdet(), clock.late and request.options.has_tolerance
        except OutOfTimeError:
            outcome, interrupted = F.so_far, True
        except InputError as error:
            raise InputError(error.code, f"At shift {self._shifts[index]:.6g}: {error.detail}") from None
        node = self._node(index, outcome, request, interrupted=interrupted)
        self._computed[index], self._current = node._replace(result=with_traces(node.result, F, traces)), None

    def _node(self, index: int, outcome: Outcome, request: Request, *, interrupted: bool = False) -> _Node:
        """`request` tells whose products are counted."""
        estimate, offset = outcome.estimate, float(self._offsets[index])
        rounding = estimate.rounding + 2 * EPS * abs(offset) + self._slack
        moved = replace(outcome, estimate=replace(estimate, value=estimate.value + offset, rounding=rounding))
        judged = replace(self._request, before=request.before)
        return _Node(outcome, report(self._K(index), judged, moved, interrupted=interrupted))

    def _interpolated(self, nodes: dict[int, _Node]) -> dict[int, Estimate]:
        order, rest = sorted(nodes), [index for index in self._left if index not in nodes]
        if not rest:
            return {}
        K, known = self._K(order[0]), [nodes[k].outcome.estimate for k in order]
        d = self._shifts - self._shifts[order[0]]
        return dict(zip(rest, interpolate(K.spectrum, d[order], known, d[rest]), strict=True))

    def _target(self, index: int, estimate: Estimate) -> float:
        """The tolerance. Where there is none, or it cannot be met, nearly the neighbours' accuracy."""
        sides = [self._computed[k] for k in _either_side(sorted(self._computed), index)]
        alike = 1.5 * max(side.outcome.estimate.margin for side in sides)
        if (tolerance := self._request.tolerance(estimate.value + self._offsets[index])) is None:
            return max(alike, 1e-5 * abs(estimate.value))
        return tolerance if any(side.result.converged for side in sides) else max(tolerance, alike)


def _either_side(order: list[int], index: int) -> list[int]:
    place = bisect(order, index)
    return order[place - 1 : place + 1]

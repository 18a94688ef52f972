"""The search among a likelihood's local maxima, on ever more of the points.

A maximum that loses on a subset may win on all the points, and a faint term may not show on a subset at all. So
each distinct maximum is carried along, and a term that the data leave open is tried again at every range.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from app.core import cost_model
from app.core.arrays import Floats
from app.core.problems.fitting.ascent import TOO_FAR, Ascent, Point
from app.core.problems.fitting.space import Space
from app.core.problems.fitting.start import renewed, sharper
from app.core.problems.fitting.steps import Steps
from app.errors import InputError

# The most climbs from one list of candidates, and the most maxima that are carried to the next subset.
_CLIMBS, _CARRIED = 6, 4
# Distances between logarithms of the lengthscales: of starts that both deserve a climb, and within one maximum.
_APART, _ALIKE = 1.2, 0.4
# A start is climbed if it lies within this of the best maximum, plus a share of the number of points.
_REACH, _REACH_SHARE = 10.0, 0.01
# A maximum is given up if it is lower by this at every point of a small subset; or of a large one, up to a total.
_HOPELESS, _HOPELESS_TOTAL = (5.0, 0.05), 1000.0
# The standard error of a logarithm from which a parameter counts as open.
_OPEN = 0.7

Climb = Callable[[Floats, Callable[[Point], bool]], Point]


class Search:
    """On one set of points. `climb` takes a start, and a test for giving up early."""

    def __init__(self, space: Space, steps: Steps, variance: float, ascent: Ascent, climb: Climb) -> None:
        self._space, self._steps, self._variance, self._ascent, self._climb = space, steps, variance, ascent, climb
        self._lengths = np.array([each.kind == "lengthscale" for each in space.free], bool)
        self._maxima: list[tuple[float, Floats]] = []

    def explore(self, candidates: Sequence[Floats]) -> list[Floats]:
        """From every distinct range among the candidates. The maxima are returned, the best first."""
        self._climb_from(self._scored(candidates), math.inf)
        terms = range(len(self._space.views))
        self._renew(terms if len(terms) > 1 else self._open_terms(), math.inf)
        return self._best_few(self._maxima) or list(candidates[-1:])

    def follow(self, starts: Sequence[Floats], given: Floats | None) -> list[Floats]:
        """From the maxima of a smaller subset, and any values that were `given`, as far as they may still win."""
        starts = [*starts, *([] if given is None else [given])]
        scored = self._scored(starts) if len(starts) > 1 else []
        reach = _REACH + _REACH_SHARE * len(self._ascent.data.block)
        self._climb_from(scored or [(0.0, starts[0])], reach)
        self._renew(self._open_terms(), _REACH / 2)
        if self._ascent.best and len(self._ascent.data.block) <= cost_model.SMALL_FIT:
            self._climb_from(self._scored(sharper(self._space, self._ascent.best.values)), _REACH)
        else:
            # A likelihood on the next subset is too dear for a start that lies on the slope of a known maximum.
            peaks = [values for _, values in self._maxima]
            scored = [each for each in scored if not self._is_near(each[1], peaks, _APART)]
        return self._best_few(self._maxima + scored) or starts[:1]

    def is_hopeless(self, values: Floats) -> bool:
        return not self._best_few(self._scored([values]))

    def _scored(self, candidates: Sequence[Floats]) -> list[tuple[float, Floats]]:
        """The best first. Where the parameters can scale K as a whole, its best scale is set in closed form."""
        scored, data = [], self._ascent.data
        overall = np.array([each.overall for each in self._space.free], bool)
        for values in {tuple(each): self._steps.bounded(each) for each in candidates}.values():
            if found := self._ascent.value(values):
                form = found.quadratic_form
                scale = form / data.freedom if self._space.scalable and data.noise is None and form > 0 else 1.0
                value = found.log_likelihood - (form * (1 / scale - 1) + data.freedom * math.log(scale)) / 2
                scored.append((value, self._steps.bounded(values * scale**overall)))
        return sorted(scored, key=lambda each: -each[0])

    def _climb_from(self, scored: Sequence[tuple[float, Floats]], reach: float) -> None:
        """A start that cannot be climbed is passed over, unless none can."""
        tried, refusal = list[Floats](), None
        for value, start in scored:
            if len(tried) == _CLIMBS or (self._maxima and value < self._height - reach):
                break
            if self._is_near(start, tried, _APART) or self._is_known(value, start):
                continue
            try:
                point = self._climb(start, lambda point: self._is_known(point.height, point.values))
            except InputError as error:
                if error.code not in TOO_FAR:
                    raise
                refusal = InputError(error.code, error.detail)
                continue
            tried.append(start)
            self._maxima.append((point.height, point.values))
        if refusal and not self._maxima:
            raise refusal

    def _renew(self, terms: Sequence[int], reach: float) -> None:
        for term in terms:
            if best := self._ascent.best:
                scored = self._scored(renewed(self._space, best.values, term, self._variance))
                self._climb_from([each for each in scored if not self._is_known(*each)][: _CLIMBS // 2], reach)

    def _open_terms(self) -> list[int]:
        """Those none of whose lengthscales the data determine."""
        if not (best := self._ascent.best):
            return []
        settled = (best.model.std_errors() < _OPEN) & ~best.prospect.vanishing
        terms = [each.term for each in self._space.free]
        return sorted({t for t in terms if t is not None} - {t for t, s in zip(terms, settled, strict=True) if s})

    @property
    def _height(self) -> float:
        return max(value for value, _ in self._maxima)

    def _is_known(self, value: float, values: Floats) -> bool:
        return self._is_near(values, [each for height, each in self._maxima if height > value], _ALIKE)

    def _is_near(self, values: Floats, others: Sequence[Floats], distance: float) -> bool:
        return any(np.all(np.abs(np.log(values / other))[self._lengths] < distance) for other in others)

    def _best_few(self, scored: list[tuple[float, Floats]]) -> list[Floats]:
        kept, n = list[Floats](), len(self._ascent.data.block)
        slack = _HOPELESS[0] * n if n <= cost_model.SMALL_FIT else min(_HOPELESS[1] * n, _HOPELESS_TOTAL)
        for value, values in sorted(scored, key=lambda each: -each[0]) if self._maxima else ():
            hopeful = value > self._height - slack
            kept += [values] * bool(hopeful and not self._is_near(values, kept, _ALIKE))
        return kept[:_CARRIED]

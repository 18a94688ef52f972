"""Where a fit begins: on small subsets of the points, from values that suit their spacing and the size of y."""

import math
from collections.abc import Sequence

import numpy as np

from app.core import cost_model
from app.core.arrays import Floats, Integers
from app.core.problems.fitting.space import Space
from app.core.problems.observations import Observations

# Neighbouring points are taken in runs of this many.
_RUN = 16
# Lengthscales are tried from the points' spacing to their extent, about this factor apart.
_RATIO = 3.0
# The shares of the variance that are tried for the noise; and those of the noise that a term may take over.
_NOISES, _TAKEN = (1e-4, 0.02, 0.4, 0.9), (0.05, 0.5, 0.99)


def subsets(space: Space, rng: np.random.Generator) -> list[Integers]:
    """Of rising size. Half of each is spread out, and half in runs that show the noise. A few are taken whole."""
    n, sizes = len(space.points), list[int]()
    if n <= 1.5 * cost_model.FIRST_SUBSET:
        return [np.arange(n)]
    size = n // cost_model.SUBSET_RATIO
    while size > 3 * cost_model.FIRST_SUBSET:
        sizes, size = [size, *sizes], size // cost_model.SUBSET_RATIO
    found = []
    for size in [cost_model.FIRST_SUBSET, *sizes]:
        runs = rng.choice(n // _RUN, size // 2 // _RUN, replace=False)[:, None] * _RUN + np.arange(_RUN)
        found.append(space.order[np.union1d(runs, rng.choice(n, size // 2, replace=False))])
    return found


def typical_variance(data: Observations) -> float:
    """That of y about its mean; where the noise is known, on the less noisy half of the points."""
    whole = float(np.square(data.block[:, 0]).mean())
    if data.noise is None:
        return whole
    quiet = data.subset(np.flatnonzero(data.noise <= np.median(data.noise)))
    return max(float(np.square(quiet.block[:, 0]).mean()), min(whole, float(np.median(data.noise)))) or whole


def given_values(space: Space, variance: float) -> Floats:
    return np.array([each.given or variance * _NOISES[1] for each in space.free])


def at_range(space: Space, variance: float, places: Sequence[float], noise: float) -> Floats:
    """Each term's lengthscales lie this far from the spacing to the extent, in the logarithm."""
    values = _with_lengths(space, given_values(space, variance), dict(enumerate(places)))
    values = space.with_variances(values, variance * (1 - noise))
    values[[each.kind == "shift" for each in space.free]] = variance * noise
    return values


def candidates(space: Space, variance: float, rng: np.random.Generator) -> list[Floats]:
    """A grid for one term. Several terms get ranges of their own, at random."""
    terms = len(space.views)
    choices = _places(space, 0)[:, None] if terms == 1 else rng.uniform(0, 1, (8 * min(terms, 3), terms))
    return [at_range(space, variance, list(places), noise) for places in choices for noise in _NOISES]


def renewed(space: Space, values: Floats, term: int, variance: float) -> list[Floats]:
    """With this term at each range, and with a part of what had been left to it and the noise together."""
    shift, own = np.array([each.kind == "shift" for each in space.free], bool), space.variance_of(term)
    found, pool = [], float(values[shift].sum()) or variance
    pool += 0.0 if own is None else space.size(values, own)
    # An inner product of points far from the origin is mostly a constant, which the mean takes up.
    sizes = [pool * share for share in _TAKEN] + [1e3 * variance] * (space.views[term].kernel.offset is not None)
    for place in _places(space, term):
        for size in sizes:
            found.append(moved := _with_lengths(space, values, {term: place}))
            moved[shift] = pool - size if size < pool else values[shift]
            if own is not None:
                moved[own] *= size / space.size(moved, own)
    return found


def sharper(space: Space, values: Floats) -> list[Floats]:
    """A smooth kernel may have another maximum close by, at which it follows what had passed for noise."""
    return [
        values * [{"lengthscale": 0.6, "shift": share}.get(each.kind, 1.0) for each in space.free]
        for share in (0.3, 0.1)
    ]


def _places(space: Space, term: int) -> Floats:
    span = max((math.log(each.extent / each.spacing) for each in space.free if each.term == term), default=0.0)
    return np.linspace(0, 1, min(10, max(3, 1 + math.ceil(span / math.log(_RATIO)))))


def _with_lengths(space: Space, values: Floats, places: dict[int, float]) -> Floats:
    values = values.copy()
    for k, each in enumerate(space.free):
        if each.term is not None and each.term in places:
            values[k] = each.spacing * (each.extent / each.spacing) ** places[each.term]
    return values

"""The catalogue: which families there are, what is asked of each, and how often."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tests.calibration import kernel_families as kernels
from tests.calibration import matrix_families as matrices
from tests.calibration import questions as ask

# Questions, with their weights within a family.
AUTO = {ask.auto: 8}
EXACT = {ask.exact: 1}
SKETCHES = {ask.sketch_by_default: 0.7, ask.sketch_by_budget: 1.6, ask.sketch_by_tolerance: 0.7}
SWEEPS = {ask.sweep_by_tolerance: 0.8, ask.sweep_by_budget: 0.4}
GRADIENT = {ask.gradient: 2}
FITS = GRADIENT | {ask.planned_gradient: 2, ask.likelihood: 2, ask.likelihood_gradient: 1.5}
FITS |= {ask.regression: 2, ask.regression_gradient: 2, ask.uneven_noise: 2}
VALUES = AUTO | EXACT | SKETCHES | SWEEPS
SPARSE = AUTO | SKETCHES | SWEEPS | {ask.gradient: 5}
SPATIAL = {ask.spatial: 1}


class Family(NamedTuple):
    draw: Callable
    weight: float
    questions: dict
    #: Whether its problems take seconds.
    large: bool = False


FAMILIES = {
    family.draw.__name__: family
    for family in [
        Family(kernels.spread, 6, VALUES | FITS),
        Family(kernels.smooth, 3, VALUES | FITS | {ask.auto: 24}),
        Family(kernels.clustered, 4, VALUES | FITS),
        Family(kernels.twins, 4, VALUES | FITS),
        Family(kernels.hidden_twins, 4, VALUES | FITS),
        Family(kernels.tracks, 4, VALUES | FITS),
        Family(kernels.one_hot, 4, VALUES | FITS),
        Family(kernels.unequal_sum, 5, VALUES | FITS),
        Family(kernels.faint_trend, 3, AUTO | FITS | {ask.planned_gradient: 12}),
        Family(kernels.unequal_product, 4, VALUES | FITS),
        Family(kernels.seasons, 3, VALUES | FITS),
        Family(kernels.no_shift, 3, AUTO | EXACT | FITS | {ask.likelihood: 5}),
        Family(kernels.bursts, 6, VALUES | FITS),
        Family(kernels.series, 4, AUTO | {ask.exact: 2} | SWEEPS),
        Family(kernels.lattice, 4, VALUES | GRADIENT),
        Family(kernels.features, 1.5, AUTO | EXACT | {ask.sweep_by_tolerance: 2}),
        Family(kernels.globe, 3, VALUES | FITS),
        Family(kernels.large_globe, 1, AUTO | FITS, large=True),
        Family(kernels.rings, 1.2, AUTO | FITS, large=True),
        Family(kernels.smooth_rings, 3, AUTO | FITS | SKETCHES | SWEEPS, large=True),
        Family(kernels.towns, 2, AUTO | FITS | SKETCHES | SWEEPS, large=True),
        Family(kernels.many_bursts, 0.8, AUTO | GRADIENT | {ask.likelihood: 1}, large=True),
        Family(kernels.long_series, 1.2, AUTO, large=True),
        Family(kernels.large_lattice, 0.6, AUTO, large=True),
        Family(kernels.raster, 0.5, GRADIENT, large=True),
        Family(matrices.expander, 5, SPARSE),
        Family(matrices.communities, 4, SPARSE),
        Family(matrices.islands, 4, SPARSE),
        Family(matrices.mesh, 3, SPARSE | EXACT),
        Family(matrices.squared_mesh, 1.5, SPARSE | EXACT),
        Family(matrices.scaled_mesh, 1.5, AUTO | EXACT),
        Family(matrices.weighted_graph, 3, SPARSE | EXACT),
        Family(matrices.sparse_gram, 2, SPARSE | EXACT),
        Family(matrices.diagonal, 1, AUTO | EXACT | GRADIENT),
        Family(matrices.dense_array, 2, EXACT | SKETCHES | {ask.auto: 1, ask.sweep_by_budget: 0.5}),
        Family(matrices.float32_file, 3, AUTO | {ask.exact: 4} | SKETCHES),
        Family(matrices.singular_float32, 1.5, AUTO | {ask.exact: 8}),
        Family(matrices.large_graph, 0.7, AUTO | GRADIENT | {ask.sketch_by_budget: 2}, large=True),
        Family(matrices.regular_weights, 2, SPATIAL),
        Family(matrices.irregular_weights, 1.5, SPATIAL),
        Family(matrices.nearest_neighbours, 1, SPATIAL),
    ]
}
QUESTIONS = {question.__name__: question for family in FAMILIES.values() for question in family.questions}


def _weighted(rng, weights):
    shares = np.array(list(weights.values()), float)
    return list(weights)[rng.choice(len(shares), p=shares / shares.sum())]


@dataclass(frozen=True)
class Problem:
    """All of it follows from its number."""

    number: int
    family: str
    question: str

    @classmethod
    def numbered(cls, number):
        rng = np.random.default_rng([number, 0])
        family = _weighted(rng, {name: family.weight for name, family in FAMILIES.items()})
        return cls(number, family, _weighted(rng, FAMILIES[family].questions).__name__)

    def subject(self):
        """The matrix, with its oracle."""
        return FAMILIES[self.family].draw(np.random.default_rng([self.number, 1]))

    def request(self, subject):
        return QUESTIONS[self.question](np.random.default_rng([self.number, 2]), subject)


def problems(count, first=0, families=FAMILIES, questions=QUESTIONS):
    """The first problems from this number on that are of these families and questions."""
    if not any(question.__name__ in questions for name in families for question in FAMILIES[name].questions):
        raise ValueError("None of these questions is asked of these families.")
    every = map(Problem.numbered, itertools.count(first))
    return list(itertools.islice((p for p in every if p.family in families and p.question in questions), count))

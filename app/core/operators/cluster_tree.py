"""The geometry of a hierarchical matrix: a k-d tree's boxes, and which pairs of them are well separated."""

from functools import cached_property

import numpy as np

from app.core import cost_model
from app.core._native.far_points import FarLists, spread_leaves
from app.core._native.interactions import Boxes, partition
from app.core._native.ordering import spatial_order
from app.core._native.tiles import TILE
from app.core.arrays import Floats, Integers, round_up
from app.core.kernels.expression import additive_parts, restricted
from app.core.kernels.features import alike
from app.core.kernels.formula import Formula
from app.core.runtime.parallel import for_each, spans


class ClusterTree:
    """For the part of a kernel that these terms make. `places` holds all its features, D×n and in spatial order."""

    def __init__(self, formula: Formula, terms: frozenset[int], places: Floats, *, reorder: bool) -> None:
        self.expression = restricted(formula.expression, terms)
        points, metrics = _metrics(formula, terms, places)
        #: The row of the matrix at each place of this tree; None where they are the same.
        self.order = spatial_order(points, TILE) if reorder else None
        self.boxes = _boxes(points if self.order is None else points[self.order], metrics)
        self.n, self.leaves = len(points), len(self.boxes.sizes) // 2
        pairs = np.empty((cost_model.MOST_BLOCKS * -(-self.n // TILE), 2), np.int32)
        #: As `partition` gives them. There are none if so few boxes are well separated that no hierarchy would pay.
        self.pairs = pairs[: max(0, partition(self.boxes, cost_model.SEPARATION, pairs))].copy()

    def nodes(self, sets: Integers) -> Integers:
        return np.where(sets < 2 * self.leaves, sets, sets - self.leaves)

    @cached_property
    def counts(self) -> tuple[int, int, int]:
        """The pairs with no skeleton, with one and with two."""
        near, mixed, far = np.bincount((self.pairs < 2 * self.leaves).sum(axis=1), minlength=3).tolist()
        return near, mixed, far

    @cached_property
    def far_lists(self) -> FarLists:
        own, other = self.pairs.ravel(), self.pairs[:, ::-1].ravel()
        own, other = own[own < 2 * self.leaves], other[own < 2 * self.leaves]
        offsets = np.append(0, np.cumsum(np.bincount(own, minlength=2 * self.leaves)))
        nodes = self.nodes(other[np.argsort(own, kind="stable")]).astype(np.int64)
        spread = np.empty(self.n, np.int64), np.empty(self.n), np.empty(self.n, np.int64)
        leaves = spans(round_up(self.n, TILE) // TILE, 128)
        for_each(lambda some: spread_leaves(self.boxes.points, *spread, some.start, some.stop), leaves)
        return FarLists(offsets, nodes, *spread)


def cluster_trees(formula: Formula, places: Floats) -> list[ClusterTree]:
    """Summands that measure distance in different ways are singular in different places, and get a tree each."""
    groups: list[tuple[frozenset[int], Floats]] = []
    anywhere: frozenset[int] = frozenset()
    for terms in additive_parts(formula.expression):
        own = places[[column for columns, _ in formula.metrics(terms) for column in columns]]
        if not len(own):
            anywhere |= terms
        elif similar := [k for k, (_, other) in enumerate(groups) if alike(own, other)]:
            groups[similar[0]] = groups[similar[0]][0] | terms, groups[similar[0]][1]
        else:
            groups.append((terms, own))
    first, *others = [terms for terms, _ in groups] or [anywhere]
    return [ClusterTree(formula, terms, places, reorder=bool(others)) for terms in (first | anywhere, *others)]


def _metrics(formula: Formula, terms: frozenset[int], places: Floats) -> tuple[Floats, Integers]:
    """The n×D coordinates of the tree; and as `Boxes.metrics`, each term's that needs a separation of its own."""
    found = formula.metrics(terms) or [(range(len(places)), True)]
    whole = places[[column for columns, _ in found for column in columns]]
    ends = np.cumsum([0, *(len(columns) for columns, _ in found)])
    own = [(ends[k], ends[k + 1]) for k, (_, entire) in enumerate(found) if not entire]
    own = [(first, end) for first, end in own if not alike(whole[first:end], whole)]
    return np.ascontiguousarray(whole.T), np.array([(0, len(whole)), *own], np.int64)


def _boxes(points: Floats, metrics: Integers) -> Boxes:
    n, dimension = points.shape
    tiles = round_up(n, TILE) // TILE
    leaves = 1 << (tiles - 1).bit_length()
    starts, sizes = np.zeros((2, 2 * leaves), np.int64)
    starts[leaves:] = TILE * np.arange(leaves)
    sizes[leaves:] = np.clip(n - starts[leaves:], 0, TILE)
    # Empty leaves repeat the last point, so that they widen no box.
    low, high = np.full((2, 2 * leaves, dimension), points[-1])
    low[leaves : leaves + tiles] = np.minimum.reduceat(points, starts[leaves : leaves + tiles])
    high[leaves : leaves + tiles] = np.maximum.reduceat(points, starts[leaves : leaves + tiles])
    while leaves := leaves // 2:
        for array, merge in ((starts, np.minimum), (sizes, np.add), (low, np.minimum), (high, np.maximum)):
            children = array[2 * leaves : 4 * leaves]
            array[leaves : 2 * leaves] = merge(children[::2], children[1::2])
    diameters = np.column_stack([np.square(high - low)[:, first:end].sum(axis=1) for first, end in metrics])
    return Boxes(points, starts, sizes, low, high, metrics, diameters)

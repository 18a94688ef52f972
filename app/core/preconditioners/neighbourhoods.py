"""An order of the points, and each one's nearest predecessors in it.

Near means near in all the kernel's features together. That misses twins, points that are almost perfectly
correlated, in two cases. A summand of the kernel may measure distance in its own way; it gets its own search and
a share of the neighbours. And in many columns the search is cut short; a random projection to a few columns
(Johnson and Lindenstrauss, 1984) keeps twins together, and there it is complete.

Noise spoils the screening by near points, and leaves the preconditioned matrix with outlying eigenvalues at long
wavelengths. A few distant neighbours remove them (Stein, Chi and Welty, 2004): the nearest of the first 16 points
of the order, of the first 64, and so on.
"""

from bisect import bisect
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from app.core import cost_model
from app.core._native.blocks import dependency_order
from app.core._native.neighbours import Tree, adopt, search
from app.core._native.ordering import spatial_order
from app.core._native.simd import MAX_LANES
from app.core._native.tiles import TILE
from app.core.arrays import Floats, Integers, round_up
from app.core.kernels.features import alike
from app.core.operators.backend import fill_rows
from app.core.operators.kernel import KernelOperator
from app.core.operators.precision import padded_features

_LAST = np.iinfo(np.int32).max
# Up to this many lengthscales from their centre, float32 tells points apart well enough to choose neighbours.
_FLOAT32_EXTENT = 1e4
_MOST_SUMMANDS = 4
# More columns than the first are projected to the second, which offers each point the third as candidates.
_MANY_COLUMNS, _PROJECTED_COLUMNS, _CANDIDATES = 5, 4, 2
# Runs of this many points in the tree share their distant neighbours, which lie within this many lengthscales.
_RUN, _REACH = 16, 3.0


class _Further(NamedTuple):
    """A further search, whose tree has an order of its own."""

    tree: Tree
    #: The point at each place of the tree, and each point's place.
    points: Integers
    places: Integers
    #: For a projection, the n×D features that were projected.
    original: Floats | None


class _Searches(NamedTuple):
    tree: Tree
    further: list[_Further]
    #: Runs × 2 × levels: the two nearest points at each level, or −1.
    distant: Integers


class Neighbourhoods:
    """Points are ordered coarse to fine: by their bit-reversed place in the k-d tree, much like maximin order."""

    def __init__(self, operator: KernelOperator) -> None:
        n, formula, features = operator.n, operator.formula, operator.places
        position = np.zeros(1, np.int32)
        while len(position) < round_up(n, TILE):
            position = np.concatenate([2 * position, 2 * position + 1])
        position[n:] = _LAST
        metrics = [features[formula.spatial]]
        for columns in formula.summands():
            if len(metrics) <= _MOST_SUMMANDS and not any(alike(features[columns], other) for other in metrics):
                metrics.append(features[columns])
        self._n = n
        self._found: dict[int, tuple[Integers, Integers]] = {}
        self._orders: dict[int, Integers] = {}
        self._tree = _tree(metrics[0], position)
        further = [_further(metric, position, project=False) for metric in metrics[1:]]
        # The projection of all the features, if there is one, comes last.
        further += [_further(each, position, project=True) for each in metrics[::-1] if len(each) > _MANY_COLUMNS]
        self._searches = _Searches(self._tree, further, _distant(metrics[0].T, self.coarse_to_fine))

    @cached_property
    def coarse_to_fine(self) -> Integers:
        return np.argsort(self._tree.position)[: self._n]

    def of_all(self, width: int) -> tuple[Integers, Integers]:
        """As `of`, for every point. The last two widths asked for are remembered."""
        if width not in self._found:
            members, counts = np.empty((self._n, width), np.int32), np.empty(self._n, np.int32)
            cost = cost_model.neighbour_search(self._n, width, len(self._tree.points))
            fill_rows(_search_rows, (self._searches, width), (members, counts), cost)
            self._found = dict(list(self._found.items())[-1:]) | {width: (members, counts)}
        return self._found[width]

    def solving_order(self, width: int) -> Integers:
        """An order in which every point comes after its neighbours, and which suits the cache."""
        if width not in self._orders:
            self._orders = {width: dependency_order(*self.of_all(width))}
        return self._orders[width]

    def sample(self, size: int, rng: np.random.Generator) -> tuple[Integers, Floats]:
        """Points, and weights that make sums over them estimate sums over all.

        The first points of the order are drawn far more often: they are few, but neighbours serve them worst.
        """
        u = (np.arange(size) + rng.random(size)) / size
        return self.coarse_to_fine[(self._n * u**3).astype(np.int64)], 3 * u**2 * self._n / size

    def of(self, queries: Integers, width: int) -> tuple[Integers, Integers]:
        """For each query, up to width − 1 neighbours and then itself; and how many neighbours it has."""
        return _neighbours(self._searches, queries, width)


def _tree(features: Floats, position: Integers) -> Tree:
    """Over D×n features that are in spatial order."""
    dimension, n = features.shape
    dtype = np.float32 if np.abs(features).max() < _FLOAT32_EXTENT else np.float64
    points, tiles, leaves = padded_features(features, dtype), round_up(n, TILE) // TILE, len(position) // TILE
    low, high = np.zeros((2, 2 * leaves, round_up(dimension, MAX_LANES)), dtype)
    # Leaves past the last tile repeat its box, and they come after every point.
    by_tile = points[:, : tiles * TILE].reshape(dimension, tiles, TILE)
    source = np.minimum(np.arange(leaves), tiles - 1)
    low[leaves:, :dimension], high[leaves:, :dimension] = by_tile.min(2).T[source], by_tile.max(2).T[source]
    earliest = np.zeros(2 * leaves, np.int32)
    earliest[leaves:] = position.reshape(leaves, TILE).min(1)
    while leaves := leaves // 2:
        for array, merge in ((low, np.minimum), (high, np.maximum), (earliest, np.minimum)):
            children = array[2 * leaves : 4 * leaves]
            array[leaves : 2 * leaves] = merge(children[::2], children[1::2])
    return Tree(points, position, (low + high) / 2, (high - low) / 2, earliest)


def _further(features: Floats, position: Integers, *, project: bool) -> _Further:
    original = searched = np.ascontiguousarray(features.T)
    if project:
        basis, _ = np.linalg.qr(np.random.default_rng(0).standard_normal((len(features), _PROJECTED_COLUMNS)))
        searched = original @ (basis * np.sqrt(len(features) / _PROJECTED_COLUMNS))
    order = spatial_order(searched, TILE)
    tree = _tree(searched[order].T, np.concatenate([position[order], position[len(order) :]]))
    return _Further(tree, order, np.argsort(order), original if project else None)


def _distant(points: Floats, coarse_to_fine: Integers) -> Integers:
    levels, size, middles = [], 16, points[np.minimum(np.arange(0, len(points), _RUN) + _RUN // 2, len(points) - 1)]
    while 4 * _RUN * size <= len(points) and points.shape[1] <= _MANY_COLUMNS:
        nearest = KDTree(points[coarse_to_fine[:size]]).query(middles, 2, distance_upper_bound=_REACH)[1]
        levels.append(np.append(coarse_to_fine[:size], -1)[nearest])
        size *= 4
    return np.array(levels, np.int64).reshape(len(levels), len(middles), 2).transpose(1, 2, 0).copy()


def _search(tree: Tree, queries: Integers, width: int) -> tuple[Integers, Integers]:
    members, counts = np.empty((len(queries), width), np.int32), np.empty(len(queries), np.int32)
    search(tree, queries, width + 32, members, counts)
    return members, counts


def _neighbours(searches: _Searches, queries: Integers, width: int) -> tuple[Integers, Integers]:
    tree, further, distant = searches
    members, counts = _search(tree, queries, width)
    distant = distant[queries // _RUN, : bisect(cost_model.DISTANT_FROM, width)].reshape(len(queries), -1)
    extras = [np.where(tree.position[distant] < tree.position[queries, None], distant, -1)]
    if further:
        projections = sum(other.original is not None for other in further)
        room = width - 1 - distant.shape[1] - _CANDIDATES * projections
        share = max(1, room // (1 + len(further) - projections))
        extras += [_offered(other, queries, share if other.original is None else _CANDIDATES) for other in further]
    if (offered := np.ascontiguousarray(np.hstack(extras))).size:
        firm = offered.shape[1] - _CANDIDATES * (len(tree.points) > _MANY_COLUMNS)
        adopt(tree.points, queries, offered, firm, members, counts)
    return members, counts


def _offered(further: _Further, queries: Integers, count: int) -> Integers:
    """Up to `count` predecessors for each query, and then −1."""
    places = further.places[queries]
    found = _search(further.tree, places, count + 1)[0][:, :count]
    labels, kept = further.points[found], found != places[:, None]
    if further.original is not None:
        # Most points that a projection brings together are far apart. Four times as far is rare for a true pair.
        projected = np.square(further.tree.points[:, found] - further.tree.points[:, places, None]).sum(axis=0)
        true = np.square(further.original[labels] - further.original[queries, None]).sum(axis=2)
        kept &= true <= 16 * projected + 1e-6
    return np.where(kept, labels, -1)


def _search_rows(searches: _Searches, width: int, rows: slice) -> tuple[Integers, Integers]:
    return _neighbours(searches, np.arange(rows.start, rows.stop), width)

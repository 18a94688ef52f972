"""An order of the points, and each one's nearest predecessors in it."""

from functools import cached_property

import numpy as np

from app.core import costs
from app.core.arrays import Floats, Integers, round_up
from app.core.elsewhere import fill_rows
from app.core.loops.neighbours import Tree, search
from app.core.loops.simd import MAX_LANES
from app.core.loops.tiles import TILE
from app.core.operators.kernel import KernelOperator, padded_features

_NEVER = np.iinfo(np.int32).max


class Neighbourhoods:
    """Points take turns coarse to fine: by their bit-reversed place in the k-d tree, much like maximin order."""

    def __init__(self, operator: KernelOperator) -> None:
        n, places = operator.n, operator.precision.features[operator.formula.spatial, : operator.n]
        points = padded_features(np.clip(places, -1e15, 1e15), np.float32)
        tiles, dimension = round_up(n, TILE) // TILE, len(places)
        turn = np.zeros(1, np.int32)
        while len(turn) < tiles * TILE:
            turn = np.concatenate([2 * turn, 2 * turn + 1])
        turn[n:] = _NEVER

        leaves = len(turn) // TILE
        low, high = np.zeros((2, 2 * leaves, round_up(dimension, MAX_LANES)), np.float32)
        # Leaves past the last tile repeat its box, and their turn never comes.
        by_tile = points[:, : tiles * TILE].reshape(dimension, tiles, TILE)
        source = np.minimum(np.arange(leaves), tiles - 1)
        low[leaves:, :dimension], high[leaves:, :dimension] = (
            by_tile.min(2).T[source],
            by_tile.max(2).T[source],
        )
        earliest = np.zeros(2 * leaves, np.int32)
        earliest[leaves:] = turn.reshape(leaves, TILE).min(1)
        while leaves := leaves // 2:
            for array, merge in ((low, np.minimum), (high, np.maximum), (earliest, np.minimum)):
                children = array[2 * leaves : 4 * leaves]
                array[leaves : 2 * leaves] = merge(children[::2], children[1::2])
        self._n = n
        self._found: dict[int, tuple[Integers, Integers]] = {}
        self._tree = Tree(points, turn, (low + high) / 2, (high - low) / 2, earliest)

    @cached_property
    def by_turn(self) -> Integers:
        return np.argsort(self._tree.turn)[: self._n]

    def of_all(self, width: int) -> tuple[Integers, Integers]:
        """As `of`, for every point. The last two widths asked for are remembered."""
        if width not in self._found:
            members, counts = np.empty((self._n, width), np.int32), np.empty(self._n, np.int32)
            cost = costs.neighbour_search(self._n, width, len(self._tree.points))
            fill_rows(_search_rows, (self._tree, width), (members, counts), cost)
            self._found = dict(list(self._found.items())[-1:]) | {width: (members, counts)}
        return self._found[width]

    def sample(self, size: int, rng: np.random.Generator) -> tuple[Integers, Floats]:
        """Points, and weights that make sums over them estimate sums over all.

        Early turns are drawn far more often: they are few, but neighbours serve them worst.
        """
        u = (np.arange(size) + rng.random(size)) / size
        return self.by_turn[(self._n * u**3).astype(np.int64)], 3 * u**2 * self._n / size

    def of(self, queries: Integers, width: int) -> tuple[Integers, Integers]:
        """For each query, up to width − 1 neighbours and then itself; and how many neighbours it has."""
        return _search(self._tree, queries, width)


def _search(tree: Tree, queries: Integers, width: int) -> tuple[Integers, Integers]:
    members, counts = np.empty((len(queries), width), np.int32), np.empty(len(queries), np.int32)
    search(tree, queries, width + 32, members, counts)
    return members, counts


def _search_rows(tree: Tree, width: int, rows: slice) -> tuple[Integers, Integers]:
    return _search(tree, np.arange(rows.start, rows.stop), width)

"""Nested skeletons for a cluster tree, and the dense blocks between them: an H² matrix (Hackbusch and Börm, 2002).

Each node's skeleton is chosen among its children's, so the far field is the kernel between data points. That makes
it kernel-independent, and lets its rank follow the data's own dimension, as in Huang, Xing and Chow's H2Pack
(2020).
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from app.core._native.skeletons import Level, decompose, transfer
from app.core._native.tiles import TILE
from app.core.arrays import Floats, Integers, ranges, round_up
from app.core.kernels.expression import differentiated
from app.core.kernels.parameters import Parameter
from app.core.operators.bundles import bundles
from app.core.operators.cluster_tree import ClusterTree
from app.core.operators.precision import Precision
from app.core.runtime.parallel import for_each, spans

# The most candidates that are decomposed, whose cost grows as their cube.
_MOST_CANDIDATES = 768


class Skeletons:
    """The slots are the tree's points, padded to whole leaves; and then the skeletons, level by level from below.

    `error` is what the far field may do to a row of the matrix, as a Euclidean norm. They also serve the kernel's
    derivatives in these `parameters`.
    """

    def __init__(
        self, tree: ClusterTree, exact: Precision, error: float, parameters: Sequence[Parameter] = ()
    ) -> None:
        self.tree, leaves = tree, tree.leaves
        features = exact.features if tree.order is None else exact.features[:, tree.order].copy()
        expressions = [each for p in (None, *parameters) if (each := differentiated(tree.expression, p))]
        shared = *exact.formula.programs(np.float64, expressions), features, tree.boxes, tree.far_lists
        self._levels: list[tuple[Level, Integers]] = []
        # For each index set of `partition`: its first slot, and how many it has.
        starts, sizes = np.zeros((2, 3 * leaves), np.int64)
        sources = np.minimum(TILE * np.arange(leaves + 1), round_up(tree.n, TILE))
        starts[2 * leaves :], sizes[2 * leaves :] = sources[:-1], np.diff(sources)
        points = [np.minimum(np.arange(sources[-1]), tree.n - 1)]
        # The levels' errors add in squares, and each comes from the rows and from the columns.
        allowed = error / math.sqrt(2 * leaves.bit_length())
        for first in (leaves >> depth for depth in range(leaves.bit_length())):
            counts = np.diff(sources)
            offsets = np.append(0, np.cumsum(np.where(counts > _MOST_CANDIDATES, 0, counts**2 // 4)))
            order = np.empty(len(points[-1]), np.int64)
            level = Level(first, sources, np.empty(first, np.int64), order, offsets, np.empty(offsets[-1]))
            work = partial(decompose, *shared, points[-1], level, allowed, _MOST_CANDIDATES)
            for_each(lambda nodes, work=work: work(nodes.start, nodes.stop), spans(first, min(32, 1 + first // 16)))  # type: ignore[misc]
            targets = sources[-1] + np.append(0, np.cumsum(level.ranks))
            starts[first : 2 * first], sizes[first : 2 * first] = targets[:-1], level.ranks
            points.append(points[-1][order[ranges(sources[:-1] - sources[0], level.ranks)] - sources[0]])
            if level.ranks.any():
                self._levels.append((level, targets))
            sources = targets[::2].copy()
        rows = np.concatenate(points)
        self.slots = len(rows)
        self.bundles = list(bundles(tree, starts, sizes, rows if tree.order is None else tree.order[rows]))

    @property
    def transfer_entries(self) -> int:
        return sum(int(level.ranks @ (np.diff(level.sources) - level.ranks)) for level, _ in self._levels)

    def transfer(self, vectors: Floats, *, upward: bool) -> None:
        """From the points' slots to all skeletons', or back."""
        for level, targets in self._levels[:: 1 if upward else -1]:
            work, count = partial(transfer, level, targets, vectors, upward), len(level.ranks)
            each = 1 + count * 2**17 // (len(vectors) * len(level.transfers) + len(level.order))
            for_each(lambda nodes, work=work: work(nodes.start, nodes.stop), spans(count, each))  # type: ignore[misc]

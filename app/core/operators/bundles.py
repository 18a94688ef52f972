"""The dense blocks of a hierarchical matrix, in bundles that can each be multiplied anywhere."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from app.core._native.product import multiply_blocks
from app.core._native.simd import MAX_LANES
from app.core._native.tiles import TILE, Program
from app.core.arrays import Floats, Integers, aligned_zeros, ranges
from app.core.operators.cluster_tree import ClusterTree
from app.core.operators.precision import Precision, padded_features

# Rounding in a block between skeletons is repeated over all the points that they stand for. So past this many
# points a node's blocks stay in float64.
_MOST_IN_FLOAT32 = 1024


@dataclass(frozen=True)
class Bundle:
    """Blocks that lie near each other. They count their rows and columns among the slots of `runs`, end to end."""

    runs: Integers
    blocks: Integers
    #: The row of the matrix in each of those slots; and once it is `bound`, their features.
    rows: Integers
    needs_float64: bool
    features: Floats = field(default_factory=lambda: np.empty(0))

    @property
    def entries(self) -> int:
        return int(self.blocks[:, 1] @ self.blocks[:, 3])

    def bound(self, precision: Precision) -> "Bundle":
        return replace(self, features=padded_features(precision.features[:, self.rows], precision.dtype))

    def multiply(self, programs: Mapping[int, Program], width: int, x: Floats) -> Floats:
        """On its own slots. There is a program for each size of float."""
        y = new_panels(len(x), len(self.rows), x.dtype)
        multiply_blocks(programs[x.itemsize], self.features, self.blocks, width, x, y)
        return y


class BundleWork(NamedTuple):
    """For each bundle in turn, `collect` is to be given its product with what `gather` gives."""

    bundles: list[Bundle]
    programs: Mapping[int, Program]
    n: int
    width: int
    #: The forecast for BATCH columns.
    seconds: float
    gather: Callable[[Bundle], Floats]
    collect: Callable[[Bundle, Floats], None]


def new_panels(panels: int, slots: int, dtype: DTypeLike) -> Floats:
    return aligned_zeros(panels * slots, MAX_LANES, dtype).reshape(panels, slots, MAX_LANES)


def bundles(tree: ClusterTree, starts: Integers, sizes: Integers, rows: Integers) -> Iterator[Bundle]:
    """Each index set has these `starts` and `sizes` among the slots, and each slot one of these `rows`.

    A block goes with the stretch of the tree that its rows lie in. Blocks that adjoin are joined.
    """
    a, b = tree.pairs[sizes[tree.pairs].all(axis=1)].T
    if not len(a):
        return
    coarse = tree.boxes.sizes[tree.nodes(np.array([a, b]))].max(axis=0) > _MOST_IN_FLOAT32
    stretch = TILE * min(64, max(4, tree.leaves // 16))
    owners = 2 * (tree.boxes.starts[tree.nodes(a)] // np.where(coarse, 4 * stretch, stretch)) + coarse
    order = np.argsort(owners, kind="stable")
    for mine in np.split(order, np.flatnonzero(np.diff(owners[order])) + 1):
        sets = np.unique([a[mine], b[mine]])
        sets = sets[np.argsort(starts[sets])]
        places = np.append(0, np.cumsum(sizes[sets]))
        i, j = (np.searchsorted(starts[sets], starts[side[mine]]) for side in (a, b))
        i, j = np.divmod(np.sort(i * len(sets) + j), len(sets))
        joined = (i[1:] == i[:-1]) & (j[1:] == j[:-1] + 1) & (i != j)[1:] & (i != j)[:-1]
        first, last = np.flatnonzero(np.append(True, ~joined)), np.flatnonzero(np.append(~joined, True))
        left = places[j[first]]
        blocks = np.column_stack([places[i[first]], sizes[sets[i[first]]], left, places[j[last] + 1] - left])
        runs = np.column_stack([starts[sets], sizes[sets]])
        yield Bundle(runs, blocks, rows[ranges(*runs.T)].astype(np.int32), bool(coarse[mine[0]]))

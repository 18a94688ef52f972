"""Orders of elimination that keep a sparse Cholesky factor small, and the column counts that each leads to.

See Davis, Direct Methods for Sparse Linear Systems, SIAM, 2006, chapters 4 and 7.
"""

import math
from collections.abc import Sequence
from functools import cache
from importlib import import_module, metadata
from typing import Any, NamedTuple

import numpy as np

from app.core._native import elimination
from app.core._native.graphs import breadth_first
from app.core._native.minimum_degree import elimination_steps
from app.core.arrays import Integers


class Ordering(NamedTuple):
    """`order[j]` is the row eliminated j-th. The rest is in that numbering, a postorder of the elimination tree."""

    order: Integers
    parent: Integers
    counts: Integers

    @property
    def flops(self) -> float:
        return float(np.square(self.counts, dtype=np.float64).sum())


@cache
def metis_version() -> str | None:
    """None on the platforms that have no build of it, where minimum degree serves alone."""
    try:
        return metadata.version("pymetis")
    except metadata.PackageNotFoundError:
        return None


def sampled_flops(matrix: Any) -> float:
    """A guess at those under minimum degree, from two small balls of the graph and a power law.

    The power is 3/2 for a mesh in the plane, 2 for one in space, and 3 for an expander.
    """
    n, found = matrix.shape[0], []
    for count in (n // 64 + 1, n // 16 + 1):
        _, *graph = _breadth_first(matrix, count)
        found.append(_counted(graph, _by_degree(*graph)).flops + 1)
    return float(min(found[1] * min(max(found[1] / found[0], 4), 64) ** 2, n**3 / 3))


class Graph:
    """That of a symmetric CSR matrix. Nearly full rows would make a search quadratic, so they just go last."""

    def __init__(self, matrix: Any) -> None:
        self._pattern, every = (matrix.indptr, matrix.indices), np.ones(matrix.shape[0], bool)
        self._kept, self._offsets, self._neighbours = _breadth_first(matrix, matrix.shape[0])
        every[self._kept] = False
        self._full = np.flatnonzero(every).astype(np.int32)

    def minimum_degree(self) -> Ordering:
        return self._completed(_by_degree(self._offsets, self._neighbours))

    def nested_dissection(self) -> Ordering:
        """By METIS (Karypis and Kumar, 1998). Further passes of refinement cost much and gain little."""
        if not len(self._neighbours):
            return self.minimum_degree()
        metis = import_module("pymetis")
        arrays = (each.astype(metis.zero_copy_dtype()) for each in (self._offsets, self._neighbours))
        order, _ = metis.nested_dissection(metis.CSRAdjacency(*arrays), options=metis.Options(seed=0, niter=1))
        return self._completed(np.asarray(order))

    def _completed(self, order: Integers) -> Ordering:
        return _counted(self._pattern, np.concatenate([self._kept[order], self._full]))


def _breadth_first(matrix: Any, count: int) -> tuple[Integers, Integers, Integers]:
    return breadth_first(matrix.indptr, matrix.indices, int(max(16, 10 * math.sqrt(matrix.shape[0]))), count)


def _by_degree(offsets: Integers, neighbours: Integers) -> Integers:
    return np.argsort(elimination_steps(offsets, neighbours), kind="stable").astype(np.int32)


def _counted(pattern: Sequence[Integers], order: Integers) -> Ordering:
    indptr, indices = pattern
    parent = elimination.elimination_tree(indptr, indices, order, inverse(order))
    number = elimination.postorder(parent)
    former = inverse(number)
    order, parent = order[former], np.append(number, np.int32(-1))[parent[former]]
    return Ordering(order, parent, elimination.column_counts(indptr, indices, order, inverse(order), parent))


def inverse(permutation: Integers) -> Integers:
    result = np.empty(len(permutation), np.int32)
    result[permutation] = np.arange(len(permutation), dtype=np.int32)
    return result

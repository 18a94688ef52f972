"""The structure of a sparse Cholesky factor, from a symmetric CSR pattern and an elimination order.

`order[j]` is the row eliminated j-th and `place` its inverse. All results are in that numbering.
"""

import numpy as np

from app.core._native.jit import inlined, jit
from app.core._native.simd import item
from app.core.arrays import Integers


@jit
def elimination_tree(indptr: Integers, indices: Integers, order: Integers, place: Integers) -> Integers:
    """Each column's parent, −1 at roots (Liu's algorithm)."""
    n = len(order)
    parent, ancestor = np.full(n, -1, np.int32), np.full(n, -1, np.int32)
    for i in range(n):
        for at in range(indptr[order[i]], indptr[order[i] + 1]):
            j = item(place, item(indices, at))
            while 0 <= j < i:
                following = item(ancestor, j)
                ancestor[np.uintp(j)] = i
                if following < 0:
                    parent[j] = i
                j = following
    return parent


@jit
def postorder(parent: Integers) -> Integers:
    """New numbers under which every subtree is a run that ends at its root."""
    n = len(parent)
    size, number = np.full(n, 1), np.full(n, 0, np.int32)
    for j in range(n):
        if parent[j] >= 0:
            size[parent[j]] += size[j]
    # The highest number still free in each subtree; the last place serves the roots, whose parent is −1.
    free = np.full(n + 1, n - 1)
    for j in range(n - 1, -1, -1):
        number[j] = free[parent[j]]
        free[parent[j]] -= size[j]
        free[j] = number[j] - 1
    return number


@jit
def column_counts(
    indptr: Integers, indices: Integers, order: Integers, place: Integers, parent: Integers
) -> Integers:
    """Entries in each column of the factor, in time near the matrix's size (Gilbert, Ng and Peyton).

    Row i of the factor is a subtree of the postordered tree. Marking +1 at each of its leaves, −1 where
    successive ones meet and −1 above its root makes the sum over any column's descendants 1 inside, else 0.
    """
    n = len(order)
    count, last, link = np.full(n, 0, np.int32), np.full(n, -1, np.int32), np.arange(n, dtype=np.int32)
    for j in range(n):
        if last[j] < 0:
            count[j] += 1
        for at in range(indptr[order[j]], indptr[order[j] + 1]):
            i = item(place, item(indices, at))
            if i > j:
                count[j] += 1
                if last[i] >= 0:
                    count[_find(link, last[i])] -= 1
                last[i] = j
        if parent[j] >= 0:
            count[parent[j]] -= 1
            link[j] = parent[j]
    for j in range(n):
        if parent[j] >= 0:
            count[parent[j]] += count[j]
    return count


@inlined
def _find(link: Integers, node: int) -> int:
    while link[node] != node:
        link[node] = link[link[node]]
        node = link[node]
    return node

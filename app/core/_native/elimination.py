"""The structure of a sparse Cholesky factor, from a symmetric CSR pattern and an elimination order.

`order[j]` is the row eliminated j-th and `place` its inverse. All results are in that numbering.
"""

import numpy as np

from app.core._native.jit import inlined, jit
from app.core.arrays import Integers


@jit
def elimination_tree(indptr: Integers, indices: Integers, order: Integers, place: Integers) -> Integers:
    """Each column's parent, −1 at roots (Liu's algorithm)."""
    n = len(order)
    parent, ancestor = np.full(n, -1), np.full(n, -1)
    for i in range(n):
        for at in range(indptr[order[i]], indptr[order[i] + 1]):
            j = place[indices[at]]
            while 0 <= j < i:
                following = ancestor[j]
                ancestor[j] = i
                if following < 0:
                    parent[j] = i
                j = following
    return parent


@jit
def postorder(parent: Integers) -> Integers:
    """New numbers under which every subtree is a run that ends at its root."""
    n = len(parent)
    size, number = np.full(n, 1), np.full(n, 0)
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
    count, last, link = np.full(n, 0), np.full(n, -1), np.arange(n)
    for j in range(n):
        if last[j] < 0:
            count[j] += 1
        for at in range(indptr[order[j]], indptr[order[j] + 1]):
            i = place[indices[at]]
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


@jit
def supernodes(parent: Integers, count: Integers) -> Integers:
    """Where each run of columns eliminated together starts, then n. A few stored zeros buy longer runs."""
    n = len(parent)
    starts = np.full(n + 1, 0)
    found = zeros = 0
    for j in range(1, n):
        width = j - starts[found]
        zeros += width * (count[j] - count[j - 1] + 1)
        size = (width + 1) * (count[j] + width // 2)
        if parent[j - 1] != j or zeros > size * (0.5 if width < 8 else 0.25 if width < 32 else 0.08):
            found += 1
            starts[found], zeros = j, 0
    starts[found + 1] = n
    return starts[: found + 2]


@jit
def front_rows(
    indptr: Integers,
    indices: Integers,
    order: Integers,
    place: Integers,
    owner: Integers,
    above: Integers,
    offsets: Integers,
) -> Integers:
    """Each supernode's rows in ascending order, from its offset on. `owner` maps columns to supernodes."""
    rows, filled, seen = np.full(offsets[-1], 0), offsets.copy(), np.full(len(above), -1)
    for i in range(len(order)):
        rows[filled[owner[i]]], seen[owner[i]] = i, i
        filled[owner[i]] += 1
        for at in range(indptr[order[i]], indptr[order[i] + 1]):
            j = place[indices[at]]
            node = owner[j]
            while j < i and seen[node] != i:
                rows[filled[node]], seen[node] = i, i
                filled[node] += 1
                node = above[node]
    return rows


@jit
def stack_peak(above: Integers, sizes: Integers) -> int:
    """The most numbers that wait at once, when each supernode leaves `sizes` of them for its parent."""
    owed = np.full(len(above) + 1, 0)
    held = peak = 0
    for node in range(len(above)):
        held += sizes[node] - owed[node]
        owed[above[node]] += sizes[node]
        peak = max(peak, held)
    return peak


@jit
def level_widths(indptr: Integers, indices: Integers) -> Integers:
    """For each connected part, the widest level of a breadth-first search from a row at its edge."""
    n = len(indptr) - 1
    queue, sweep, widths = np.full(n, 0), np.full(n, 0), np.full(n, 0)
    for seed in range(n):
        root = seed
        while sweep[seed] < 2:
            mark = sweep[root] = sweep[root] + 1
            queue[0], head, tail, widest = root, 0, 1, 1
            while head < tail:
                start, head = head, tail
                for position in range(start, head):
                    for at in range(indptr[queue[position]], indptr[queue[position] + 1]):
                        if sweep[indices[at]] < mark:
                            sweep[indices[at]], queue[tail] = mark, indices[at]
                            tail += 1
                widest = max(widest, tail - head)
            root, widths[seed] = queue[tail - 1], widest
    return widths

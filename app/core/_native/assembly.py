"""From the elimination tree to the assembly tree of fronts. `above` has their parents, −1 at roots."""

import numpy as np

from app.core._native.fronts import PROBES
from app.core._native.jit import inlined, jit
from app.core._native.simd import item
from app.core.arrays import Floats, Integers

#: The seconds for a front, for a flop, for a number of its panel and for one of its update.
Rates = tuple[float, float, float, float]
# Siblings may leave this many numbers waiting for their parent, whatever its size.
_WAITING = 2**18


@inlined
def _cost(width: int, size: int, rates: Rates) -> float:
    m, r = float(size + PROBES), float(size - width + PROBES)
    return rates[0] + rates[1] * (m**3 - r**3) / 3 + rates[2] * width * m + rates[3] * (r * r - PROBES**2) / 2


@jit
def front_costs(widths: Integers, sizes: Integers, rates: Rates) -> Floats:
    costs = np.empty(len(sizes))
    for node in range(len(sizes)):
        costs[node] = _cost(widths[node], sizes[node], rates)
    return costs


@jit
def amalgamate(parent: Integers, counts: Integers, rates: Rates) -> tuple[Integers, ...]:
    """Supernodes, each merged into its parent where the zeros cost less than a front (Ashcraft and Grimes, 1989).

    Returns where the supernodes start; the fronts' widths, sizes and parents; and each supernode's front.
    """
    n, count = len(parent), 0
    starts, of_column = np.empty(n + 1, np.int64), np.empty(n, np.int32)
    for j in range(n):
        if not (j and parent[j - 1] == j and counts[j - 1] == counts[j] + 1):
            starts[count], count = j, count + 1
        of_column[j] = count - 1
    starts[count] = n
    widths, sizes, above = np.empty(count, np.int64), np.empty(count, np.int64), np.empty(count, np.int32)
    for node in range(count):
        up = parent[starts[node + 1] - 1]
        widths[node], sizes[node] = starts[node + 1] - starts[node], counts[starts[node]]
        above[node] = of_column[up] if up >= 0 else -1

    owner, fronts = np.empty(count, np.int32), 0
    for node in range(count):
        up, k = above[node], widths[node]
        apart = _cost(k, sizes[node], rates) + _cost(widths[up], sizes[up], rates)
        if up >= 0 and _cost(k + widths[up], k + sizes[up], rates) <= apart:
            widths[up], sizes[up], owner[node] = widths[up] + k, sizes[up] + k, -1
        else:
            owner[node], fronts = fronts, fronts + 1
    kept = np.empty(fronts, np.int64), np.empty(fronts, np.int64), np.empty(fronts, np.int32)
    for node in range(count - 1, -1, -1):
        up, front = owner[above[node]] if above[node] >= 0 else -1, owner[node]
        if front < 0:
            owner[node] = up
        else:
            kept[0][front], kept[1][front], kept[2][front] = widths[node], sizes[node], up
    return starts[: count + 1], kept[0], kept[1], kept[2], owner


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
    """Each front's rows in ascending order, from its offset on. `owner` maps columns to fronts."""
    rows, filled, seen = np.empty(offsets[-1], np.int32), offsets.copy(), np.full(len(above), -1, np.int32)
    for i in range(len(order)):
        rows[filled[owner[i]]], seen[owner[i]] = i, i
        filled[owner[i]] += 1
        for at in range(indptr[order[i]], indptr[order[i] + 1]):
            node = item(owner, min(item(place, item(indices, at)), i))
            while item(seen, node) != i:
                rows[np.uintp(item(filled, node))], seen[np.uintp(node)] = i, i
                filled[np.uintp(node)] += 1
                node = item(above, node)
    return rows


@jit
def with_accumulators(above: Integers, updates: Integers, wholes: Integers) -> tuple[Integers, Integers]:
    """Add fronts with no pivot and their parent's rows, which sum the updates of the siblings before them.

    Otherwise all the leaves of a star would wait at once. `wholes` has the numbers in each front as one triangle.
    Returns each new front's old number, or the complement of its parent's; and the new parents.
    """
    count, total = len(above), 0
    source, parents = np.empty(2 * count, np.int64), np.full(2 * count, -1)
    # For each old front, the numbers that wait for it, and the last of a list of the new fronts that left them.
    waiting, last, before = np.full(count, 0), np.full(count, -1), np.empty(2 * count, np.int64)
    for node in range(count):
        up, parent = above[node], node
        for accumulates in (False, True):
            source[total], child = ~up if accumulates else node, last[parent]
            while child >= 0:
                parents[child], child = total, before[child]
            last[parent], total, parent = -1, total + 1, up
            if up < 0:
                break
            before[total - 1], last[up] = last[up], total - 1
            waiting[up] = wholes[up] if accumulates else waiting[up] + updates[node]
            if up == node + 1 or waiting[up] <= 3 * wholes[up] + _WAITING:
                break
    return source[:total], parents[:total]


@jit
def first_descendants(above: Integers) -> Integers:
    firsts = np.arange(len(above))
    for node in range(len(above)):
        if above[node] >= 0:
            firsts[above[node]] = min(firsts[above[node]], firsts[node])
    return firsts


@jit
def task_cuts(above: Integers, costs: Floats, large: Integers, most: float) -> Integers:
    """Cut the postorder into whole subtrees that cost up to `most`, and the fronts over them. Join small ones."""
    count = len(above)
    below, cuts = np.full(count + 1, 0.0), np.full(count + 1, 0)
    for node in range(count):
        below[node] += costs[node] + most * large[node]
        below[above[node]] += below[node]
    below[count] = np.inf
    found, start, gathered = 0, 0, 0.0
    for node in range(count):
        if below[above[node]] > most:
            own = below[node] if below[node] <= most else costs[node] + most * large[node]
            if start and max(gathered, own) > most / 4:
                found, gathered = found + 1, 0.0
                cuts[found] = start
            start, gathered = node + 1, gathered + own
    cuts[found + 1] = count
    return cuts[: found + 2]


@jit
def lay_out(above: Integers, cuts: Integers, entries: Integers) -> tuple[Integers, Integers, Integers]:
    """Places for `entries` numbers that last from each front to its parent; and each task's two totals.

    A front is written while its children are read, so a task has a stack for even depths and one for odd depths.
    """
    count, tasks = len(above), len(cuts) - 1
    places, owed, side = np.empty(count, np.int64), np.full(count, 0), np.full(count + 1, 0)
    stacks, shared, tops, peaks = np.full(tasks, 0), np.full(tasks, 0), np.full(2, 0), np.full(2, 0)
    for node in range(count - 1, -1, -1):
        side[node] = 1 - side[above[node]]
    for task in range(tasks):
        peaks[0] = peaks[1] = 0
        for node in range(cuts[task], cuts[task + 1]):
            own, up = side[node], above[node]
            tops[1 - own] -= owed[node]
            if up >= cuts[task + 1]:
                places[node] = shared[task]
                shared[task] += entries[node]
                continue
            places[node], peaks[own] = tops[own], max(peaks[own], tops[own] + entries[node])
            if up >= 0:
                tops[own] += entries[node]
                owed[up] += entries[node]
        for node in range(cuts[task], cuts[task + 1]):
            places[node] += peaks[0] * side[node] * (above[node] < cuts[task + 1])
        stacks[task] = peaks[0] + peaks[1]
    return places, stacks, shared

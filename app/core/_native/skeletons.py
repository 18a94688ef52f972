"""Interpolative decompositions (Cheng, Gimbutas, Martinsson and Rokhlin, 2005), and products with them.

A node has c candidate points. Seen from afar, the kernel at c − k of them is a fixed combination T of that at the
other k, its skeleton. Both counts are multiples of 8.
"""

from typing import NamedTuple

import numpy as np

from app.core._native.far_points import FarLists, far_points
from app.core._native.interactions import Boxes
from app.core._native.jit import inlined, jit
from app.core._native.product import eight_rows
from app.core._native.simd import (
    MAX_LANES,
    add_lanes,
    item,
    lanes,
    load,
    load_long,
    long_lanes,
    panel_lanes,
    store,
    zero_long,
)
from app.core._native.tiles import Program, evaluate, new_stack, part_of
from app.core.arrays import Floats, Integers

# Far points come in multiples of this, which any long vector's length divides.
_GROUP = 32
# The share of a row's squared norm under which its residual is rounding.
_ROUNDING = 1e-30
# The weight of a derivative beside the kernel itself. A gradient can bear more error than solves can.
_OTHERS = 0.25


class Level(NamedTuple):
    """One level of the tree. A list of slots holds its nodes' candidates in turn, and then their skeletons."""

    first_node: int
    sources: Integers  # the slot of each node's first candidate; and the end of the last one's
    ranks: Integers
    order: Integers  # the candidates' slots, with each node's skeleton first
    offsets: Integers  # of each node's Tᵀ, k×(c − k), among the transfers
    transfers: Floats


@jit
def decompose(
    programs: Program,
    ends: Integers,
    features: Floats,
    boxes: Boxes,
    lists: FarLists,
    points: Integers,
    level: Level,
    error: float,
    most: int,
    start: int,
    stop: int,
) -> None:
    """Fill in these nodes of the level. `points` gives the candidates' places in `features`, which is D×n.

    A row's error, as a Euclidean norm over all far points, is brought under `error` in the root mean square. That
    is checked on far points that the fit has not seen. A node with over `most` candidates keeps them all.

    The first of the programs is the kernel. The skeletons serve the others too, which are added with random signs.
    """
    for index in range(start, stop):
        first, count = level.sources[index] - level.sources[0], level.sources[index + 1] - level.sources[index]
        fitted = -(-(min(count, most) + _GROUP) // _GROUP) * _GROUP
        width = 2 * fitted
        labels, masses = np.zeros(width, np.int64), np.zeros(width)
        order, rank = np.arange(count), 0
        if count and far_points(boxes, lists, level.first_node + index, labels, masses):
            rank = count
        if 0 < rank <= most:
            matrix, entries, state = np.zeros(count * width), new_stack(programs, count * width), index + 1
            left, right = _gathered(features, points[first : first + count]), _gathered(features, labels)
            scales = np.sqrt(masses) / error
            for k in range(len(ends) - 1):
                evaluate(part_of(programs, ends, k), left, 0, count, right, 0, width, entries)
                for at in range(width):
                    state = state * 48271 % 2147483647
                    scales[at] = scales[at] if state & 1024 else -scales[at]
                for row in range(0, count * width, width):
                    for at in range(0, width, lanes(matrix)):
                        added = load(entries, row + at) * load(scales, at) * (_OTHERS if k else 1.0)
                        store(matrix, row + at, load(matrix, row + at) + added)
            rank = _interpolate(matrix, fitted, width, order, level.transfers[level.offsets[index] :])
        level.ranks[index] = rank
        for at in range(count):
            level.order[first + at] = level.sources[index] + order[at]


@inlined
def _gathered(features: Floats, points: Integers) -> Floats:
    out = np.empty((len(features), len(points)))
    for feature in range(len(features)):
        for at in range(len(points)):
            out[feature, at] = item(features, feature * features.shape[1] + points[at])
    return out


@jit
def _interpolate(matrix: Floats, fitted: int, width: int, order: Integers, transfer: Floats) -> int:
    """Gram–Schmidt on the rows' first `fitted` columns, with pivoting, until the rest have a mean square under 1.

    The other columns follow along, and must meet that bound too. Gives the rank.
    """
    count, step = len(order), long_lanes(matrix)
    norms, coefficients, rank = np.empty(count), np.zeros((count, count)), 0
    for row in range(count):
        norms[row] = _squares(matrix, row * width, row * width + fitted)
    goal = max(count, _ROUNDING * norms.sum())
    while rank < count:
        if rank % 8 == 0:
            seen, unseen = 0.0, 0.0
            for row in order[rank:]:
                seen, unseen = seen + norms[row], unseen + _squares(matrix, row * width + fitted, (row + 1) * width)
            if max(seen, unseen) <= goal:
                break
        best = rank
        for at in range(rank, count):
            best = at if norms[order[at]] > norms[order[best]] else best
        order[rank], order[best] = order[best], order[rank]
        pivot, rank = order[rank] * width, rank + 1
        inverse = 1 / (norms[order[rank - 1]] + 1e-200)
        for row in order[rank:]:
            sums = zero_long(matrix)
            for at in range(0, fitted, step):
                sums = sums + load_long(matrix, pivot + at) * load_long(matrix, row * width + at)
            coefficients[rank - 1, row] = add_lanes(sums) * inverse
        for row in order[rank:]:
            sums, factor = zero_long(matrix), coefficients[rank - 1, row]
            for at in range(0, width, step):
                left = load_long(matrix, row * width + at) - load_long(matrix, pivot + at) * factor
                store(matrix, row * width + at, left)
                if at < fitted:
                    sums = sums + left * left
            norms[row] = add_lanes(sums)

    rest = count - rank
    for j in range(rank - 1, -1, -1):
        for at in range(rest):
            transfer[j * rest + at] = coefficients[j, order[rank + at]]
        for later in range(j + 1, rank):
            factor = coefficients[j, order[later]]
            for at in range(0, rest, lanes(transfer)):
                store(
                    transfer,
                    j * rest + at,
                    load(transfer, j * rest + at) - load(transfer, later * rest + at) * factor,
                )
    return rank


@inlined
def _squares(values: Floats, start: int, stop: int) -> float:
    sums = zero_long(values)
    for at in range(start, stop, long_lanes(values)):
        sums = sums + load_long(values, at) * load_long(values, at)
    return float(add_lanes(sums))


@jit
def transfer(level: Level, targets: Integers, vectors: Floats, upward: bool, start: int, stop: int) -> None:
    """Sum these nodes' candidates onto their skeletons; or add the skeletons' values, interpolated, to theirs.

    `vectors` is panels×slots×MAX_LANES, and `targets` gives each skeleton's first slot.
    """
    flat = vectors.ravel()
    for index in range(start, stop):
        first, rank, at = level.sources[index] - level.sources[0], level.ranks[index], level.offsets[index]
        rest = level.sources[index + 1] - level.sources[index] - rank
        others = np.empty(rest * MAX_LANES)
        for panel in range(len(vectors) if rank else 0):
            base = panel * vectors.shape[1]
            target = (base + targets[index]) * MAX_LANES
            slots = level.order[first : first + rank + rest]
            if upward:
                _gather(flat, base, slots[:rank], flat, target)
                _gather(flat, base, slots[rank:], others, 0)
            else:
                others[:] = 0
            for lane in range(0, MAX_LANES, panel_lanes(flat)):
                for row in range(0, rank if upward else 0, 8):
                    source, part = (others, lane, MAX_LANES), (flat, target + row * MAX_LANES + lane, MAX_LANES)
                    eight_rows((level.transfers, at + row * rest, rest, 1), rest, source, part)
                for row in range(0, 0 if upward else rest, 8):
                    source, part = (flat, target + lane, MAX_LANES), (others, row * MAX_LANES + lane, MAX_LANES)
                    eight_rows((level.transfers, at + row, 1, rest), rank, source, part)
            if not upward:
                _scatter(flat, base, slots[:rank], flat, target)
                _scatter(flat, base, slots[rank:], others, 0)


@inlined
def _gather(vectors: Floats, base: int, slots: Integers, out: Floats, start: int) -> None:
    for k in range(len(slots)):
        for lane in range(0, MAX_LANES, lanes(out)):
            store(out, start + k * MAX_LANES + lane, load(vectors, (base + item(slots, k)) * MAX_LANES + lane))


@inlined
def _scatter(vectors: Floats, base: int, slots: Integers, added: Floats, start: int) -> None:
    for k in range(len(slots)):
        for lane in range(0, MAX_LANES, lanes(added)):
            at = (base + item(slots, k)) * MAX_LANES + lane
            store(vectors, at, load(vectors, at) + load(added, start + k * MAX_LANES + lane))

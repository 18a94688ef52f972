"""The blocks of a hierarchical matrix, by a dual traversal of the k-d tree (Dehnen, 2002)."""

from typing import NamedTuple

import numpy as np

from app.core._native.jit import inlined, jit
from app.core.arrays import Floats, Integers


class Boxes(NamedTuple):
    """Node k has children 2k and 2k + 1, and the last half of the nodes are the leaves. Some may be empty."""

    points: Floats  # n×D, in the tree's order
    starts: Integers  # each node's first point
    sizes: Integers
    low: Floats  # nodes×D
    high: Floats
    metrics: Integers  # rows of (first axis, end of axes). The first row holds them all
    diameters: Floats  # nodes×metrics, squared


@jit
def partition(boxes: Boxes, separation: float, out: Integers) -> int:
    """Fill `out` with pairs of index sets that cover one triangle. Gives their count, or −1 if it is full.

    Set k is the skeleton of node k; or, from the number of nodes on, the points of the leaves in turn. A skeleton
    stands in only where the other set is `separation` times its node's diameter away, in every metric.
    """
    leaves, square = len(boxes.sizes) // 2, separation**2
    pending, height, count = np.ones((512, 2), np.int64), 1, 0
    while height:
        height -= 1
        a, b = pending[height, 0], pending[height, 1]
        if not (boxes.sizes[a] and boxes.sizes[b]):
            continue
        if boxes.diameters[a, 0] < boxes.diameters[b, 0]:
            a, b = b, a
        a_far, b_far = _apart(boxes, a, b, square), _apart(boxes, b, a, square)
        if not (a_far and b_far):
            if a < leaves:
                pending[height, 0], pending[height, 1] = 2 * a, 2 * a if a == b else b
                pending[height + 1, 0], pending[height + 1, 1] = 2 * a + 1, 2 * a if a == b else b
                pending[height + 2, 0], pending[height + 2, 1] = 2 * a + 1, 2 * a + 1
                height += 3 if a == b else 2
                continue
            # A leaf that spans a gap may enclose a whole cluster, and yet have no point near it.
            if b < leaves and not (b_far or _points_apart(boxes, b, a, square)):
                pending[height, 0], pending[height, 1] = a, 2 * b
                pending[height + 1, 0], pending[height + 1, 1] = a, 2 * b + 1
                height += 2
                continue
            a, b = a + leaves, b if b_far or b < leaves else b + leaves
        if count == len(out):
            return -1
        out[count, 0], out[count, 1] = max(a, b), min(a, b)
        count += 1
    return count


@inlined
def squared_gap(boxes: Boxes, node: int, low: Floats, high: Floats, row: int, metric: int) -> float:
    """From a node's box to that between this row of `low` and `high`."""
    total = 0.0
    for axis in range(boxes.metrics[metric, 0], boxes.metrics[metric, 1]):
        total += max(0.0, low[row, axis] - boxes.high[node, axis], boxes.low[node, axis] - high[row, axis]) ** 2
    return total


@inlined
def _apart(boxes: Boxes, node: int, other: int, square: float) -> bool:
    apart = True
    for metric in range(len(boxes.metrics)):
        apart &= (
            squared_gap(boxes, node, boxes.low, boxes.high, other, metric) >= square * boxes.diameters[node, metric]
        )
    return apart


@inlined
def _points_apart(boxes: Boxes, node: int, leaf: int, square: float) -> bool:
    for point in range(boxes.starts[leaf], boxes.starts[leaf] + boxes.sizes[leaf]):
        for metric in range(len(boxes.metrics)):
            gap = squared_gap(boxes, node, boxes.points, boxes.points, point, metric)
            if gap < square * boxes.diameters[node, metric]:
                return False
    return True

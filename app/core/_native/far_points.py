"""A few weighted points that stand for all those which a node's skeleton must serve.

They are chosen by farthest-point sampling, as in Cai, Huang, Chow and Xi (2022), so a lone point in a direction of
its own is taken early. Distance is measured as the node sees it: by direction, and by how large the node looks from
there.
"""

import math
from typing import NamedTuple

import numpy as np

from app.core._native.functions import if_below
from app.core._native.interactions import Boxes, squared_gap
from app.core._native.jit import inlined, jit
from app.core._native.simd import MAX_LANES, item, lanes, load, store, zero
from app.core._native.tiles import TILE
from app.core.arrays import Floats, Integers

# Candidates that are drawn for each point wanted.
_CANDIDATES = 4
# However far away points are, directions and octaves of distance count this much. They are many, so they must be
# seen.
_DISTANT = 0.06


class FarLists(NamedTuple):
    """Node k's skeleton meets the nodes[offsets[k]:offsets[k + 1]]. It must serve its ancestors' lists too."""

    offsets: Integers
    nodes: Integers
    #: As `spread_leaves` gives them.
    spread: Integers
    radii: Floats
    parents: Integers


@jit
def spread_leaves(
    points: Floats, spread: Integers, radii: Floats, parents: Integers, start: int, stop: int
) -> None:
    """Put these leaves' points in farthest-point order. A leaf lies within radii[k] of its points up to place k.

    parents[k] is the place of the nearest earlier point.
    """
    nearest, owners = np.empty(TILE), np.zeros(TILE, np.int64)
    for first in range(start * TILE, stop * TILE, TILE):
        size, chosen = min(TILE, len(points) - first), 0
        nearest[:] = np.inf
        for place in range(first, first + size):
            spread[place], nearest[chosen], last, most = first + chosen, -1.0, first + chosen, -1.0
            parents[place] = owners[chosen]
            for at in range(size):
                square = 0.0
                for axis in range(points.shape[1]):
                    square += (item(points, (first + at) * points.shape[1] + axis) - points[last, axis]) ** 2
                owners[at], nearest[at] = place if square < nearest[at] else owners[at], min(nearest[at], square)
                chosen, most = (at, nearest[at]) if nearest[at] > most else (chosen, most)
            radii[place] = math.sqrt(max(most, 0.0))


@jit
def far_points(boxes: Boxes, lists: FarLists, node: int, labels: Integers, masses: Floats) -> int:
    """Fill the first half of `labels` with points, and `masses` with how many each stands for. Gives their count.

    The second half gets another point from each one's cell, on which a fit to the first half can be checked. A fit
    may pass through a lone point and miss the one beside it, so no cell goes unchecked.
    """
    fitted = len(labels) // 2
    candidates, weights, partners = _candidates(boxes, lists, node, _CANDIDATES * fitted)
    count, dimension = len(candidates), boxes.points.shape[1]
    width = -(-count // MAX_LANES) * MAX_LANES
    places, nearest = np.zeros((dimension + 1, width), np.float32), np.zeros(width, np.float32)
    owners, numbers = np.zeros(width, np.float32), np.arange(width).astype(np.float32)
    offset, priorities = np.empty(dimension), np.zeros(width, np.float32)
    for at in range(count):
        point, square = candidates[at], 1e-300
        for axis in range(dimension):
            offset[axis] = boxes.points[point, axis] - (boxes.low[node, axis] + boxes.high[node, axis]) / 2
            square += offset[axis] ** 2
        size = _apparent_size(boxes, node, squared_gap(boxes, node, boxes.points, boxes.points, point, 0))
        for axis in range(dimension):
            places[axis, at] = offset[axis] * ((size + _DISTANT) / math.sqrt(square))
        places[dimension, at], nearest[at] = _DISTANT * math.log(size + 1e-9), np.inf
        # A crowd needs a finer mesh, since its errors add up.
        priorities[at] = math.sqrt(math.sqrt(weights[at]))

    found, chosen, ends = (
        0,
        places[dimension, :count].argmax() if count else -1,
        np.empty((2, MAX_LANES), np.float32),
    )
    while chosen >= 0 and found < fitted:
        labels[found], labels[fitted + found] = candidates[chosen], partners[chosen]
        farthest, where, this = zero(places), zero(places), zero(places) + found
        for at in range(0, width, lanes(places)):
            squares, before = zero(places), load(nearest, at)
            for axis in range(dimension + 1):
                difference = load(places, axis * width + at) - item(places, axis * width + chosen)
                squares = squares + difference * difference
            store(owners, at, if_below(squares, before, this, load(owners, at)))
            squares = if_below(squares, before, squares, before)
            store(nearest, at, squares)
            squares = squares * load(priorities, at)
            where = if_below(farthest, squares, load(numbers, at), where)
            farthest = if_below(farthest, squares, squares, farthest)
        store(ends, 0, farthest)
        store(ends, MAX_LANES, where)
        found, chosen, most = found + 1, -1, 0.0
        for lane in range(lanes(places)):
            if ends[0, lane] > most:
                chosen, most = int(ends[1, lane]), ends[0, lane]
    reaches = np.zeros(found)
    for at in range(count):
        cell = int(owners[at])
        masses[cell] += weights[at]
        if nearest[at] > reaches[cell]:
            labels[fitted + cell], reaches[cell] = candidates[at], nearest[at]
    # The point that checks is at the edge of its cell, where the error is greatest.
    masses[fitted:] = masses[:fitted] / 2
    return found


@inlined
def _apparent_size(boxes: Boxes, node: int, squared_distance: float) -> float:
    """1 on the node's box, and about a quarter of the angle that it fills from afar."""
    diameter = math.sqrt(boxes.diameters[node, 0]) + 1e-300
    return float(diameter / (diameter + 4 * math.sqrt(squared_distance)))


@jit
def _candidates(boxes: Boxes, lists: FarLists, node: int, wanted: int) -> tuple[Integers, Floats, Integers]:
    """A net over the far points; and for each mesh how many it has, and another of them if there is one.

    Every far box gives one. Then the boxes that look largest are split, and leaves give twice as many, until there
    are `wanted` more. So a stray is not lost among a crowd in the same box.
    """
    count, ancestor, leaves = 0, node, len(boxes.sizes) // 2
    while ancestor:
        count, ancestor = count + lists.offsets[ancestor + 1] - lists.offsets[ancestor], ancestor // 2
    most = count + wanted
    far, taken, looks = np.empty(most + 1, np.int64), np.ones(most + 1, np.int64), np.zeros(most + 1)
    count, ancestor = 0, node
    while ancestor:
        for other in lists.nodes[lists.offsets[ancestor] : lists.offsets[ancestor + 1]]:
            far[count], looks[count] = other, _look(boxes, lists, node, other, 1)
            count += 1
        ancestor //= 2
    total = count
    while total < most:
        threshold = 0.7 * looks.max()
        if not threshold > 0:
            break
        for at in range(count):
            if looks[at] < threshold or total >= most:
                continue
            if far[at] >= leaves:
                more = min(taken[at], boxes.sizes[far[at]] - taken[at])
                taken[at], total = taken[at] + more, total + more
            else:
                far[at] *= 2
                if boxes.sizes[far[at] + 1]:
                    far[count], looks[count] = far[at] + 1, _look(boxes, lists, node, far[at] + 1, 1)
                    count, total = count + 1, total + 1
            looks[at] = _look(boxes, lists, node, far[at], taken[at])

    labels, partners, weights = np.empty(total, np.int64), np.empty(total, np.int64), np.empty(total)
    found, state = 0, node
    for at in range(count):
        start, size, state = boxes.starts[far[at]], boxes.sizes[far[at]], state * 48271 % 2147483647
        weights[found : found + taken[at]] = size / taken[at]
        if far[at] < leaves:
            labels[found], partners[found] = start + state % size, start + (state + size // 2) % size
        else:
            for k in range(taken[at]):
                labels[found + k] = partners[found + k] = lists.spread[start + k]
            for place in range(start + size - 1, start + taken[at] - 1, -1):
                if lists.parents[place] < start + taken[at]:
                    partners[found + lists.parents[place] - start] = lists.spread[place]
        found += taken[at]
    return labels, weights, partners


@inlined
def _look(boxes: Boxes, lists: FarLists, node: int, other: int, taken: int) -> float:
    """How wide the meshes in a far box are, in the terms of `far_points`."""
    leaf, square = 2 * other >= len(boxes.sizes), squared_gap(boxes, node, boxes.low, boxes.high, other, 0)
    width = lists.radii[boxes.starts[other] + taken - 1] if leaf else math.sqrt(boxes.diameters[other, 0])
    angle = width / (math.sqrt(square) + math.sqrt(boxes.diameters[node, 0]) / 2 + 1e-150)
    crowd = math.sqrt(math.sqrt(math.sqrt(boxes.sizes[other] / taken)))
    return float(angle * (_apparent_size(boxes, node, square) + _DISTANT) * crowd)

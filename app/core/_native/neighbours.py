"""Each point's nearest neighbours among those that come before it in an order."""

from typing import NamedTuple

import numpy as np

from app.core._native.functions import below, excess, lowest_bit
from app.core._native.jit import inlined, jit
from app.core._native.ordering import select
from app.core._native.simd import add_lanes, item, lanes, load, load_long, long_lanes, store, zero, zero_long
from app.core._native.tiles import TILE
from app.core.arrays import Floats, Integers


class Tree(NamedTuple):
    """Boxes round points in spatial order. Node k has children 2k and 2k + 1; the last half are the tiles."""

    points: Floats  # D×n, padded to whole tiles
    position: Integers  # of each point in the coarse-to-fine order; past all others for padding
    centres: Floats  # nodes×D, with D padded to whole vectors
    radii: Floats
    earliest: Integers  # the least position in each node


@jit
def search(tree: Tree, queries: Integers, visits: int, out: Integers, counts: Integers) -> None:
    """Row k of `out` gets counts[k] neighbours in no order, and then queries[k] itself to the end.

    At most `visits` tiles are opened. In many dimensions that makes the search approximate.
    """
    points, position, centres, radii, earliest = tree
    wanted, leaves = out.shape[1] - 1, len(earliest) // 2
    keys, labels = np.empty(2 * wanted + 2 * TILE), np.empty(2 * wanted + 2 * TILE, np.int64)
    here, squares = np.zeros(centres.shape[1], points.dtype), np.empty(TILE, points.dtype)
    pending, gaps = np.empty(128, np.int64), np.empty(128)
    for row in range(len(queries)):
        point = queries[row]
        for axis in range(len(points)):
            here[axis] = points[axis, point]
        mine, found, opened, radius = position[point], 0, 0, np.inf
        pending[0], gaps[0], height = 1, 0.0, 1
        while height and opened < visits:
            height -= 1
            node = pending[height]
            if gaps[height] >= radius or earliest[node] >= mine:
                continue
            if node < leaves:
                left, right = _gap(centres, radii, 2 * node, here), _gap(centres, radii, 2 * node + 1, here)
                nearer = 0 if left <= right else 1
                pending[height], gaps[height] = 2 * node + 1 - nearer, max(left, right)
                pending[height + 1], gaps[height + 1] = 2 * node + nearer, min(left, right)
                height += 2
                continue
            opened += 1
            first = (node - leaves) * TILE
            hits = _distances(points, first, here, radius, squares)
            while hits:
                at = lowest_bit(hits)
                hits &= hits - 1
                keys[np.uintp(found)], labels[np.uintp(found)] = item(squares, at), first + at
                found += item(position, first + at) < mine
            if found >= (wanted if radius == np.inf else 2 * wanted):
                select(keys, labels, 0, found, wanted - 1)
                found, radius = wanted, keys[wanted - 1]
        if found > wanted:
            select(keys, labels, 0, found, wanted - 1)
        counts[row] = min(found, wanted)
        for at in range(wanted + 1):
            out[row, at] = labels[at] if at < counts[row] else point


@jit
def adopt(points: Floats, queries: Integers, extras: Integers, firm: int, out: Integers, counts: Integers) -> None:
    """Put each row of `extras` among the neighbours that `search` found, in place of the farthest. −1 is none.

    The first `firm` of a row get a place whatever their distance; the others only if they are nearer.
    """
    squares = np.empty(out.shape[1])
    for row in range(len(queries)):
        count, measured = counts[row], False
        for column in range(extras.shape[1]):
            extra = extras[row, column]
            if extra < 0 or _place(out[row], count, extra) < count:
                continue
            if count < out.shape[1] - 1:
                out[row, count], count = extra, count + 1
                continue
            for at in range(0 if measured else count):
                kept = _place(extras[row], firm, out[row, at]) < firm
                squares[at] = -1.0 if kept else _square(points, out[row, at], queries[row])
            farthest, measured = squares[:count].argmax(), True
            square = -1.0 if column < firm else _square(points, extra, queries[row])
            if square < squares[farthest]:
                out[row, farthest], squares[farthest] = extra, square
        counts[row] = count


@inlined
def _square(points: Floats, first: int, second: int) -> float:
    total = 0.0
    for axis in range(len(points)):
        total += (points[axis, first] - points[axis, second]) ** 2
    return total


@inlined
def _place(labels: Integers, count: int, label: int) -> int:
    at = 0
    while at < count and item(labels, at) != label:
        at += 1
    return at


@inlined
def _gap(centres: Floats, radii: Floats, node: int, here: Floats) -> float:
    """The squared distance to a node's box."""
    square = zero(here)
    for axis in range(0, len(here), lanes(here)):
        at = node * len(here) + axis
        beyond = excess(load(here, axis) - load(centres, at), load(radii, at))
        square = square + beyond * beyond
    return float(add_lanes(square))


@inlined
def _distances(points: Floats, first: int, here: Floats, radius: float, squares: Floats) -> int:
    """Fill in the squared distances to one tile. Returns a bit for each that is under `radius`."""
    hits = 0
    for at in range(0, TILE, long_lanes(points)):
        square = zero_long(points)
        for axis in range(len(points)):
            difference = load_long(points, axis * points.shape[1] + first + at) - item(here, axis)
            square = square + difference * difference
        store(squares, at, square)
        hits |= below(square, radius) << at
    return hits

"""Passes over C-contiguous n×k blocks of vectors, each on the rows from `start` to `stop`."""

import numpy as np

from app.core._native.jit import jit
from app.core._native.simd import item, lanes, load, store, zero
from app.core.arrays import Floats, Integers

# Terms added in the block's own float type before they join a float64 sum. In a long float32 sum of nearly equal
# terms, as those of ‖w‖² are, every rounding goes the same way.
_RUN = 16


@jit
def sparse_product(
    indptr: Integers, indices: Integers, data: Floats, block: Floats, out: Floats, start: int, stop: int
) -> None:
    """out = S·block, for S in CSR form."""
    k, width = block.shape[1], lanes(block)
    for row in range(start, stop):
        first, end = item(indptr, row), item(indptr, row + 1)
        if k < width:
            for column in range(k):
                value = 0.0
                for at in range(first, end):
                    value += item(data, at) * item(block, item(indices, at) * k + column)
                out[row, column] = value
            continue
        for step in range(0, k, 2 * width):
            # The last vectors overlap their neighbours rather than run past the row.
            left, right = min(step, k - width), min(step + width, k - width)
            s0 = s1 = zero(block)
            for at in range(first, end):
                source, entry = item(indices, at) * k, item(data, at)
                s0, s1 = s0 + load(block, source + left) * entry, s1 + load(block, source + right) * entry
            store(out, row * k + left, s0)
            store(out, row * k + right, s1)


@jit
def combine(z: Floats, a: Floats, x: Floats, b: Floats, y: Floats, start: int, stop: int) -> Floats:
    """z ← a·z + b·x with one a and b for each column. Returns the columns' dot products of the new z with y."""
    k, width = z.shape[1], lanes(z)
    whole = k - k % width
    dots, recent = np.zeros(k), np.zeros(k, z.dtype)
    for first in range(start, stop, _RUN):
        for row in range(first, min(first + _RUN, stop)):
            for column in range(0, whole, width):
                at = row * k + column
                store(z, at, load(z, at) * load(a, column) + load(x, at) * load(b, column))
                store(recent, column, load(recent, column) + load(z, at) * load(y, at))
            for column in range(whole, k):
                z[row, column] = a[column] * z[row, column] + b[column] * x[row, column]
                recent[column] += z[row, column] * y[row, column]
        for column in range(k):
            dots[column] += recent[column]
            recent[column] = 0
    return dots


@jit
def substitute(members: Integers, weights: Floats, counts: Integers, order: Integers, block: Floats) -> None:
    """block ← G⁻¹·block, for a whole number of vectors of columns.

    Row i of G has `weights` at counts[i] `members` that come before i in `order`, and then its diagonal.
    """
    k, width = block.shape[1], members.shape[1]
    for row in order:
        first, count = row * width, item(counts, row)
        for column in range(0, k, lanes(block)):
            even, odd = load(block, row * k + column), zero(block)
            for at in range(first, first + count - 1, 2):
                even = even - load(block, item(members, at) * k + column) * item(weights, at)
                odd = odd - load(block, item(members, at + 1) * k + column) * item(weights, at + 1)
            if count % 2:
                at = first + count - 1
                odd = odd - load(block, item(members, at) * k + column) * item(weights, at)
            store(block, row * k + column, (even + odd) * (1 / item(weights, first + count)))


@jit
def dependency_order(members: Integers, counts: Integers) -> Integers:
    """The rows in an order for `substitute` that keeps as near to their own as it can, and so to the cache."""
    n = len(members)
    order, path, looked, placed = np.empty(n, np.int64), np.empty(n, np.int64), np.zeros(n, np.int32), 0
    done = np.zeros(n, np.bool_)
    for root in range(n):
        path[0], height = root, 0 if done[root] else 1
        while height:
            row = path[height - 1]
            at = looked[row]
            while at < counts[row] and done[np.uintp(members[row, at])]:
                at += 1
            looked[row] = at
            if at < counts[row]:
                path[height], height = members[row, at], height + 1
            else:
                order[placed], done[row] = row, True
                placed, height = placed + 1, height - 1
    return order

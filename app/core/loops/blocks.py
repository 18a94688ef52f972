"""Passes over C-contiguous n×k blocks of vectors, each on the rows from `start` to `stop`."""

import numpy as np

from app.core.arrays import Floats, Integers
from app.core.loops.jit import jit
from app.core.loops.simd import item, lanes, load, store, zero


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
    dots = np.zeros(k, z.dtype)
    for row in range(start, stop):
        for column in range(0, whole, width):
            at = row * k + column
            store(z, at, load(z, at) * load(a, column) + load(x, at) * load(b, column))
            store(dots, column, load(dots, column) + load(z, at) * load(y, at))
        for column in range(whole, k):
            z[row, column] = a[column] * z[row, column] + b[column] * x[row, column]
            dots[column] += z[row, column] * y[row, column]
    return dots

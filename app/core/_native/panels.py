"""Dense algebra on parts of column-major fronts, most of which are too small to pay for a call to BLAS.

A part is as in `blas`, which sees its transpose. Columns are padded to whole vectors. So rows are worked on from
the start of a vector to the end of one, and what that leaves above the diagonal and in the padding is never used.
"""

import math
from typing import Any

import numpy as np

from app.core._native import blas
from app.core._native.blas import Part
from app.core._native.jit import a_bool, inlined, jit
from app.core._native.simd import item, lanes, load, store, zero
from app.core.arrays import Floats

#: The columns that are eliminated together.
BLOCK = 96
# From this many numbers on, an operand is better packed by BLAS than read in place.
_PACKED = 40_000


@inlined
def stride(rows: int) -> int:
    """From one column to the next. A multiple of 64 would put them all on the same few cache sets."""
    padded = (rows + 7) // 8 * 8
    return padded + 8 * (padded % 64 == 0)


@jit
def subtract_columns(C: Part, A: Part, B: Part, across: int, rows: int, count: int, depth: int, keep: bool) -> None:
    """C ← C − A·B, or −A·B unless `keep`, for a count of up to four columns. Those of B lie `across` apart."""
    (a, at, step), (b, b0, down), width, z = A, B, lanes(C[0]), zero(C[0])
    b1, b2, b3 = min(1, count - 1) * across, min(2, count - 1) * across, (count - 1) * across
    row = 0
    while row + 2 * width < rows:
        s0 = s1 = s2 = s3 = (z, z, z)
        left, right = at + row, b0
        for _ in range(depth):
            x = load(a, left), load(a, left + width), load(a, left + 2 * width)
            s0, s1 = _less(s0, x, item(b, right)), _less(s1, x, item(b, right + b1))
            s2, s3 = _less(s2, x, item(b, right + b2)), _less(s3, x, item(b, right + b3))
            left, right = left + step, right + down
        for k in range(3):
            _put(C, row + k * width, count, keep, (s0[k], s1[k], s2[k], s3[k]))
        row += 3 * width
    while row < rows:
        t0 = t1 = t2 = t3 = z
        left, right = at + row, b0
        for _ in range(depth):
            y = load(a, left)
            t0, t1 = t0 - y * item(b, right), t1 - y * item(b, right + b1)
            t2, t3 = t2 - y * item(b, right + b2), t3 - y * item(b, right + b3)
            left, right = left + step, right + down
        _put(C, row, count, keep, (t0, t1, t2, t3))
        row += width


@inlined
def _less(sums: Any, x: Any, y: float) -> Any:
    return sums[0] - x[0] * y, sums[1] - x[1] * y, sums[2] - x[2] * y


@inlined
def _put(C: Part, row: int, count: int, keep: bool, sums: Any) -> None:
    for k in range(4):
        if k < count:
            at = C[1] + k * C[2] + row
            store(C[0], at, load(C[0], at) + sums[k] if keep else sums[k])


@jit
def negated_square(C: Part, A: Part, rows: int, columns: int, depth: int) -> None:
    """The lower trapezoid of C ← −A·Aᵀ, rows×columns, for A rows×depth."""
    (c, first, down), (a, at, step) = C, A
    if rows * depth >= _PACKED and depth >= 32:
        blas.negated_gram(C, A, columns, depth)
        blas.subtract_inner(
            (c, first + columns, down), A, (a, at + columns, step), columns, rows - columns, depth, 0.0
        )
        return
    for j in range(0, columns, 4):
        top = j - j % lanes(c)
        target, left, right = (c, first + j * down + top, down), (a, at + top, step), (a, at + j, step)
        subtract_columns(target, left, right, 1, rows - top, min(4, columns - j), depth, a_bool(False))


@jit
def eliminate_block(L: Floats, step: int, first: int, stop: int, top: int, bottom: int) -> int:
    """Finish the rows from `top` to `bottom` of the factor's columns from `first` to `stop`, given those before.

    The rows that begin at `first` come before any others. Returns −1, or the column whose pivot is not positive.
    """
    if first:
        target = L, first * step + top, step
        blas.subtract_inner(target, (L, first, step), (L, top, step), stop - first, bottom - top, first, 1.0)
    for j in range(first, stop, 4):
        start, count = max(top, j - j % lanes(L)), min(4, stop - j)
        if j > first:
            left, right = (L, first * step + start, step), (L, first * step + j, step)
            subtract_columns(
                (L, j * step + start, step), left, right, 1, bottom - start, count, j - first, a_bool(True)
            )
        for c in range(j, j + count):
            root = item(L, c * step + c)
            if top == first:
                for d in range(j, c):
                    root -= item(L, d * step + c) ** 2
                if not root > 0:
                    L[c * step + c] = root
                    return c
                root = math.sqrt(root)
            scale = 1 / root
            for row in range(start, bottom, lanes(L)):
                value = load(L, c * step + row)
                for d in range(j, c):
                    value = value - load(L, d * step + row) * item(L, d * step + c)
                store(L, c * step + row, value * scale)
            if top == first:
                L[np.uintp(c * step + c)] = root
    return -1

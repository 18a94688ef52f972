"""The steps of a multifrontal Cholesky factorisation (Duff and Reid, 1983; Liu, 1992).

A front has m rows, k of them pivots, and under them PROBES rows for the probes of `solvers/rounding.py`. Its first
k columns are the `panel`, which becomes the factor's. The others are the update that it leaves to its parent: a
lower triangle, stored in strips of STRIP columns at the front's entry in `addresses`.
"""

import math
from typing import NamedTuple

import numpy as np

from app.core._native.jit import a_bool, an_int, inlined, jit
from app.core._native.panels import BLOCK, eliminate_block, negated_square, stride, subtract_columns
from app.core._native.screening import mix
from app.core._native.simd import floats_at, item, lanes, load, store, zero
from app.core.arrays import Floats, Integers

PROBES, STRIP = 16, 192
#: The rows of a block that are eliminated together, a multiple of any vector's length.
ROWS = 384


class Fronts(NamedTuple):
    """Supernodes in postorder, and the CSR matrix that they are assembled from. `elimination` has the numbering."""

    order: Integers
    place: Integers
    starts: Integers  # each one's first column, then n
    sizes: Integers
    firsts: Integers  # its first descendant
    offsets: Integers  # where its rows begin in `rows`
    rows: Integers
    indptr: Integers
    indices: Integers
    data: Floats


@jit
def front_entries(widths: Integers, sizes: Integers) -> Integers:
    """For each front, the numbers in its panel, in its update, and in its part of the inverse."""
    counts = np.empty((3, len(sizes)), np.int64)
    for node in range(len(sizes)):
        m, r = sizes[node], sizes[node] - widths[node]
        counts[0, node], counts[2, node] = (m - r) * stride(m + PROBES), m * stride(m)
        counts[1, node] = _column(r, r) + r - r % STRIP
    return counts


@inlined
def _column(r: int, j: int) -> int:
    """Where row 0 of column j would lie, in an update of r rows."""
    strips, step = j // STRIP, stride(r + PROBES)
    top = strips * STRIP
    return top * step - top * (top - STRIP) // 2 + (j - top) * (step - top) - top


@inlined
def width_of(fronts: Fronts, node: int) -> int:
    return int(item(fronts.starts, node + 1) - item(fronts.starts, node))


@jit
def locate(fronts: Fronts, node: int, local: Integers) -> None:
    """Give each of the front's rows its position in `local`."""
    for a in range(item(fronts.sizes, node)):
        local[np.uintp(item(fronts.rows, item(fronts.offsets, node) + a))] = a


@inlined
def relate(fronts: Fronts, child: int, local: Integers, targets: Integers) -> int:
    """The positions in its parent of the child's rows past its pivots, and their number."""
    k = width_of(fronts, child)
    r, first = item(fronts.sizes, child) - k, item(fronts.offsets, child) + k
    for a in range(r):
        targets[np.uintp(a)] = item(local, item(fronts.rows, first + a))
    return int(r)


@jit
def assemble(
    fronts: Fronts,
    node: int,
    addresses: Integers,
    local: Integers,
    targets: Integers,
    diagonal: Floats,
    panel: Floats,
    first: int,
    stop: int,
) -> None:
    """These columns of the panel, from the matrix and the children's updates. `targets` is workspace."""
    m = item(fronts.sizes, node)
    step, place, indices, data = stride(m + PROBES), fronts.place, fronts.indices, fronts.data
    for b in range(first, stop):
        column = item(fronts.starts, node) + b
        row, base = item(fronts.order, column), b * step
        for at in range(base + b - b % 8, base + step, lanes(panel)):
            store(panel, at, zero(panel))
        for at in range(item(fronts.indptr, row), item(fronts.indptr, row + 1)):
            # An entry above the diagonal goes to the diagonal, which is written next. That saves a branch.
            panel[np.uintp(base + item(local, max(item(place, item(indices, at)), column)))] = item(data, at)
        panel[np.uintp(base + b)] = item(diagonal, row)
        _draw_probes(panel, base + m, row, math.sqrt(12 * item(diagonal, row)))
    _extend_add(fronts, node, addresses, local, targets, panel, first * step, step, first, stop)


@inlined
def _draw_probes(panel: Floats, at: int, row: int, scale: float) -> None:
    """Uniform about 0, and a function of the row alone."""
    for k in range(0, PROBES, 4):
        bits = mix(np.uint64(row * PROBES + k + 1) * np.uint64(0x9E3779B97F4A7C15))
        for part in range(4):
            panel[np.uintp(at + k + part)] = (np.int16(bits >> np.uint64(16 * part)) + 0.5) * (scale / 2**16)


@inlined
def _extend_add(
    fronts: Fronts,
    node: int,
    addresses: Integers,
    local: Integers,
    targets: Integers,
    out: Floats,
    base: int,
    step: int,
    first: int,
    stop: int,
) -> None:
    """Add the children's updates to these columns of the front. Row 0 of the first would lie at `base` in `out`."""
    child, width = node - 1, lanes(out)
    while child >= item(fronts.firsts, node):
        r, update = relate(fronts, child, local, targets), floats_at(item(addresses, child))
        for k in range(PROBES):
            targets[np.uintp(r + k)] = item(fronts.sizes, node) + k
        for j in range(r):
            if first <= item(targets, j) < stop:
                source, target, i = _column(r, j), base + (item(targets, j) - first) * step, r + PROBES - width
                while i >= j:
                    if item(targets, i + width - 1) - item(targets, i) == width - 1:
                        at = target + item(targets, i)
                        store(out, at, load(out, at) + load(update, source + i))
                    else:
                        for a in range(width):
                            out[np.uintp(target + item(targets, i + a))] += item(update, source + i + a)
                    i -= width
                for a in range(j, i + width):
                    out[np.uintp(target + item(targets, a))] += item(update, source + a)
        child = item(fronts.firsts, child) - 1


@jit
def update_strip(
    fronts: Fronts, node: int, addresses: Integers, local: Integers, targets: Integers, panel: Floats, top: int
) -> None:
    """The update's strip that begins at its column `top`."""
    m, k, update = item(fronts.sizes, node), width_of(fronts, node), floats_at(item(addresses, node))
    r, count = m - k, min(STRIP, m - k - top)
    base, step = _column(r, top), stride(r + PROBES) - top
    negated_square((update, base + top, step), (panel, k + top, stride(m + PROBES)), r + PROBES - top, count, k)
    _extend_add(fronts, node, addresses, local, targets, update, base - k, step, k + top, k + top + count)


@jit
def record(panel: Floats, m: int, roots: Floats, gram: Floats) -> None:
    """Keep the factor's diagonal, and take the Gram matrix of the probes' rows from `gram`."""
    step = stride(m + PROBES)
    for b in range(len(roots)):
        roots[b] = item(panel, b * step + b)
    for j in range(0, PROBES, 4):
        target, four = (gram, j * PROBES, an_int(PROBES)), an_int(4)
        subtract_columns(target, (panel, m, step), (panel, m + j, step), 1, PROBES, four, len(roots), a_bool(True))


@jit
def factorise_run(
    fronts: Fronts,
    first: int,
    stop: int,
    diagonal: Floats,
    addresses: Integers,
    panels: Integers,
    roots: Floats,
    gram: Floats,
) -> int:
    """All steps for these fronts, whose `panels` are at these addresses.

    Returns −1, or the column whose pivot is not positive. That pivot is then in `roots`.
    """
    local, targets = np.empty(len(diagonal), np.int32), np.empty(len(diagonal) + PROBES, np.int32)
    for node in range(first, stop):
        m, k, start, panel = (
            fronts.sizes[node],
            width_of(fronts, node),
            fronts.starts[node],
            floats_at(panels[node]),
        )
        step = stride(m + PROBES)
        locate(fronts, node, local)
        assemble(fronts, node, addresses, local, targets, diagonal, panel, an_int(0), k)
        for j in range(0, k, BLOCK):
            for top in range(j, m + PROBES, ROWS):
                failed = eliminate_block(panel, step, j, min(j + BLOCK, k), top, min(top + ROWS, m + PROBES))
                if failed >= 0:
                    roots[start + failed] = item(panel, failed * (step + 1))
                    return int(start + failed)
        record(panel, m, roots[start : start + k], gram)
        for top in range(0, m - k, STRIP):
            update_strip(fronts, node, addresses, local, targets, panel, top)
    return -1


@jit
def substitute_both_ways(fronts: Fronts, panels: Integers, x: Floats) -> None:
    """x ← (L·Lᵀ)⁻¹·x, in the order of elimination."""
    count, rows = len(fronts.sizes), fronts.rows
    for turn in range(2 * count):
        node = turn if turn < count else 2 * count - 1 - turn
        m, k, L, first = fronts.sizes[node], width_of(fronts, node), floats_at(panels[node]), fronts.offsets[node]
        for column in range(k):
            b = column if turn < count else k - 1 - column
            own, base = fronts.starts[node] + b, b * stride(m + PROBES)
            if turn < count:
                x[own] = value = x[own] / L[base + b]
                for a in range(b + 1, m):
                    x[np.uintp(item(rows, first + a))] -= item(L, base + a) * value
            else:
                value = x[own]
                for a in range(b + 1, m):
                    value -= item(L, base + a) * item(x, item(rows, first + a))
                x[own] = value / L[base + b]

"""The steps of selected inversion: Z = K⁻¹ on the pattern of its factor L (Takahashi, Fagan and Chin, 1973).

For a block J of columns and the front's rows T after it, with Y = L_TJ·L_JJ⁻¹,

    Z_TJ = −Z_TT·Y,   Z_JJ = (L_JJ·L_JJᵀ)⁻¹ − Z_JT·Y.

So the fronts are visited from the roots down, and each gives its children their Z_TT (Campbell and Davis, 1995).
A front's Z is a whole square, at its entry in `addresses`. The steps for a block take Z and L by address.
"""

import numpy as np

from app.core._native import blas
from app.core._native.blas import Part
from app.core._native.fronts import PROBES, Fronts, locate, relate, width_of
from app.core._native.jit import a_bool, an_int, inlined, jit
from app.core._native.panels import BLOCK, stride, subtract_columns
from app.core._native.simd import floats_at, item, lanes, load, store
from app.core.arrays import Floats, Integers

# Up to this many rows Z stays in the cache, and is best read in place for every four columns.
_CACHED = 240


@jit
def _by_fours(Z: Part, L: Part, m: int, k: int, Y: Floats) -> None:
    """The recurrence for the first k of m columns. Y is workspace of four columns, and 64 numbers more."""
    (z, z0, down), (factor, l0, step), height, overwrite = Z, L, stride(m), a_bool(False)
    corner = 4 * height
    for first in range((k - 1) // 4 * 4, -1, -4):
        count, stop = min(4, k - first), min(first + 4, k)
        top, pivot = stop - stop % lanes(z), l0 + first * (step + 1)
        for c in range(count - 1, -1, -1):
            scale = 1 / item(factor, pivot + c * step + c)
            for row in range(top, m, lanes(z)):
                value = load(factor, l0 + (first + c) * step + row)
                for d in range(c + 1, count):
                    value = value - load(Y, d * height + row) * item(factor, pivot + c * step + d)
                store(Y, c * height + row, value * scale)
        right, own = (Y, stop, an_int(1)), z0 + first * down
        subtract_columns(
            (z, own + top, down),
            (z, z0 + stop * down + top, down),
            right,
            height,
            m - top,
            count,
            m - stop,
            overwrite,
        )
        _mirror(z, z0, down, first, stop, stop, m)
        subtract_columns(
            (Y, corner, an_int(8)),
            (z, z0 + stop * down + first, down),
            right,
            height,
            count,
            count,
            m - stop,
            overwrite,
        )
        _invert_square(Y, corner + 32, factor, pivot, step, count)
        for c in range(count):
            for d in range(c, count):
                value = item(Y, corner + 8 * c + d) + item(Y, corner + 32 + 4 * c + d)
                z[np.uintp(own + c * down + first + d)] = z[np.uintp(own + d * down + first + c)] = value


@inlined
def _invert_square(out: Floats, at: int, factor: Floats, pivot: int, step: int, count: int) -> None:
    """(L·Lᵀ)⁻¹ for a corner of up to 4×4, by the same recurrence on single columns."""
    for c in range(count - 1, -1, -1):
        scale = 1 / item(factor, pivot + c * step + c)
        for d in range(count - 1, c - 1, -1):
            value = scale if d == c else 0.0
            for e in range(c + 1, count):
                value -= item(out, at + 4 * d + e) * item(factor, pivot + c * step + e)
            out[np.uintp(at + 4 * c + d)] = out[np.uintp(at + 4 * d + c)] = value * scale


@inlined
def _mirror(z: Floats, z0: int, down: int, first: int, stop: int, top: int, bottom: int) -> None:
    for left in range(first, stop, 16):
        for row in range(top, bottom):
            for column in range(left, min(left + 16, stop)):
                z[np.uintp(z0 + row * down + column)] = item(z, z0 + column * down + row)


@jit
def begin_block(inverse: int, panel: int, m: int, first: int, stop: int) -> None:
    """Put Y in the place of L_TJ, and (L_JJ·L_JJᵀ)⁻¹ in that of Z_JJ. Blocks may begin in any order."""
    Z, L, step, down, count = floats_at(inverse), floats_at(panel), stride(m + PROBES), stride(m), stop - first
    corner = L, first * (step + 1), step
    blas.solve_transposed((L, first * step + stop, step), corner, count, m - stop)
    _by_fours((Z, first * (down + 1), down), corner, count, count, np.empty(4 * stride(count) + 64))


@jit
def fill_block(inverse: int, panel: int, m: int, first: int, stop: int, top: int, bottom: int) -> None:
    """These rows of Z_TJ and their mirror image, once all later blocks have ended."""
    Z, L, step, down = floats_at(inverse), floats_at(panel), stride(m + PROBES), stride(m)
    target, Y = (Z, first * down + top, down), (L, first * step + stop, step)
    blas.subtract_outer(target, Y, (Z, stop * down + top, down), stop - first, bottom - top, m - stop, 0.0)
    _mirror(Z, 0, down, first, stop, top, bottom)


@jit
def end_block(inverse: int, panel: int, m: int, first: int, stop: int) -> None:
    Z, L, step, down, count = floats_at(inverse), floats_at(panel), stride(m + PROBES), stride(m), stop - first
    target, Y = (Z, first * (down + 1), down), (L, first * step + stop, step)
    blas.subtract_outer(target, Y, (Z, stop * down + first, down), count, count, m - stop, 1.0)
    # Rounding leaves it unsymmetric, and later blocks would magnify that.
    for column in range(first, stop):
        _mirror(Z, 0, down, column, column + 1, column + 1, stop)


@jit
def hand_down(
    fronts: Fronts,
    node: int,
    addresses: Integers,
    local: Integers,
    targets: Integers,
    entries: Floats,
    diagonal: Floats,
    part: int,
    parts: int,
) -> None:
    """One of several equal parts of copying a front's Z: to its children, and to the results.

    `entries` is on the matrix's pattern. Of each pair of mirror entries it gets one, and 0 for the other.
    """
    Z, down, k = floats_at(item(addresses, node)), stride(item(fronts.sizes, node)), width_of(fronts, node)
    for b in range(k * part // parts, k * (part + 1) // parts):
        column = item(fronts.starts, node) + b
        row = item(fronts.order, column)
        diagonal[np.uintp(row)] = item(Z, b * down + b)
        for at in range(item(fronts.indptr, row), item(fronts.indptr, row + 1)):
            i = item(fronts.place, item(fronts.indices, at))
            entries[np.uintp(at)] = item(Z, b * down + item(local, max(i, column))) * (i > column)
    child, width = node - 1, lanes(Z)
    while child >= item(fronts.firsts, node):
        r, out, m = (
            relate(fronts, child, local, targets),
            floats_at(item(addresses, child)),
            item(fronts.sizes, child),
        )
        for j in range(r * part // parts, r * (part + 1) // parts):
            source, target = item(targets, j) * down, (m - r + j) * stride(m) + m - r
            for i in range(0, r - width + 1, width):
                if item(targets, i + width - 1) - item(targets, i) == width - 1:
                    store(out, target + i, load(Z, source + item(targets, i)))
                else:
                    for a in range(width):
                        out[np.uintp(target + i + a)] = item(Z, source + item(targets, i + a))
            for i in range(r - r % width, r):
                out[np.uintp(target + i)] = item(Z, source + item(targets, i))
        child = item(fronts.firsts, child) - 1


@jit
def invert_run(
    fronts: Fronts, first: int, stop: int, addresses: Integers, panels: Integers, entries: Floats, diagonal: Floats
) -> None:
    """All steps for these fronts, the last first."""
    local, targets = np.empty(len(diagonal), np.int32), np.empty(len(diagonal), np.int32)
    Y, origin = np.empty(4 * stride(_CACHED) + 64), an_int(0)
    for node in range(stop - 1, first - 1, -1):
        m, k, Z, L = fronts.sizes[node], width_of(fronts, node), addresses[node], panels[node]
        if m <= _CACHED:
            _by_fours((floats_at(Z), origin, stride(m)), (floats_at(L), origin, stride(m + PROBES)), m, k, Y)
        else:
            for j in range((k - 1) // BLOCK * BLOCK, -1, -BLOCK):
                end = min(j + BLOCK, k)
                begin_block(Z, L, m, j, end)
                fill_block(Z, L, m, j, end, end, m)
                end_block(Z, L, m, j, end)
        locate(fronts, node, local)
        hand_down(fronts, node, addresses, local, targets, entries, diagonal, origin, origin + 1)

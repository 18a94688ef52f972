"""Entries sorted into rows in two passes: first into bands of 2**bits rows, then within each band.

One pass would write all over memory, and miss the cache for every entry. With `mirror`, each entry off the diagonal
also stands for its mirror image.
"""

import numpy as np

from app.core._native.jit import inlined, jit
from app.core._native.simd import item
from app.core.arrays import Floats, Integers

# Longer rows are left for the caller to put in order, since insertion takes quadratic time.
_LONGEST_SORTED = 64


@jit
def count(rows: Integers, columns: Integers, mirror: bool, bits: int, counts: Integers) -> None:
    """Add each band's entries to `counts`."""
    for k in range(len(rows)):
        counts[np.uintp(rows[k] >> bits)] += 1
        if mirror:
            counts[np.uintp(columns[k] >> bits)] += rows[k] != columns[k]


@jit
def deal(
    rows: Integers,
    columns: Integers,
    values: Floats,
    mirror: bool,
    bits: int,
    cursors: Integers,
    out: tuple[Integers, Integers, Floats],
) -> None:
    """Write each entry at its band's cursor: its row within the band, its column and its value."""
    for k in range(len(rows)):
        _put(rows[k], columns[k], values[k], bits, cursors, out)
        if mirror and rows[k] != columns[k]:
            _put(columns[k], rows[k], values[k], bits, cursors, out)


@inlined
def _put(
    row: int, column: int, value: float, bits: int, cursors: Integers, out: tuple[Integers, Integers, Floats]
) -> None:
    band = np.uintp(row >> bits)
    at = np.uintp(cursors[band])
    out[0][at], out[1][at], out[2][at] = row & ((1 << bits) - 1), column, value
    cursors[band] += 1


@jit
def sort(rows: Integers, columns: Integers, values: Floats, lengths: Integers) -> None:
    """Order a band's entries by row, and short rows by column, in place. `lengths` comes as zeros."""
    for row in rows:
        lengths[row] += 1
    cursors, at = np.empty(len(lengths), np.intp), 0
    for row in range(len(lengths)):
        cursors[row] = at
        at += lengths[row]
    given_columns, given_values = columns.copy(), values.copy()
    for k in range(len(rows)):
        place = np.uintp(item(cursors, rows[k]))
        columns[place], values[place] = given_columns[k], given_values[k]
        cursors[rows[k]] += 1
    for row in range(len(lengths)):
        if lengths[row] <= _LONGEST_SORTED:
            _insert(columns, values, cursors[row] - lengths[row], cursors[row])


@inlined
def _insert(columns: Integers, values: Floats, start: int, stop: int) -> None:
    for k in range(start + 1, stop):
        column, value, at = item(columns, k), item(values, k), k
        while at > start and item(columns, at - 1) > column:
            columns[np.uintp(at)], values[np.uintp(at)] = item(columns, at - 1), item(values, at - 1)
            at -= 1
        columns[np.uintp(at)], values[np.uintp(at)] = column, value

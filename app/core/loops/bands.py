"""Entries sorted into rows in two passes: first into bands of 2**bits rows, then within each band.

One pass would write all over memory, and miss the cache for every entry. With `mirror`, each entry off the diagonal
also stands for its mirror image. Entries of a row keep their order.
"""

import numpy as np

from app.core.arrays import Floats, Integers
from app.core.loops.jit import inlined, jit
from app.core.loops.simd import item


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
    """Order one band's columns and values by row, in place. `lengths` comes as zeros, and counts each row."""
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

"""A matrix as rows of (row, column, value), or of (row, column) for ones. Such text declares nothing."""

import numpy as np
from numpy.typing import NDArray

from app.core.interface.result import Notice
from app.errors import InputError
from app.inputs.columns import Columns
from app.inputs.entries import assemble
from app.inputs.limits import Limits
from app.inputs.reading import Choices, Loaded, Matrix, loaded_matrix

_NAMES = (
    ("i", "row", "rows", "from"),
    ("j", "col", "cols", "column", "to"),
    ("x", "v", "val", "value", "values", "data", "weight"),
)


def named(columns: Columns) -> list[int] | None:
    """The places of row, column and value, where the header names them; the value may be the one other."""
    found = [[k for name in names for k in columns.by_folded_name.get(name, ())] for names in _NAMES]
    others = [k for k in range(columns.width) if columns.name(k) and k not in found[0] + found[1]]
    values = found[2] or others
    if not columns.aligned or len(found[0]) != 1 or len(found[1]) != 1 or len(values) > 1:
        return None
    places = found[0] + found[1] + values
    # An unnamed column other than row labels may be the values.
    unnamed = set(range(columns.labelled, columns.width)) - columns.blank - {*places, *others}
    return None if unnamed and not values else places


def has_indices(rows: NDArray[np.float64]) -> bool:
    indices = rows[:, :2]
    return bool(indices.min() >= 0 and (indices == np.floor(indices)).all())


def read(rows: NDArray[np.float64], choices: Choices, limits: Limits) -> Loaded[Matrix]:
    """The size is `n`, else that of a size line, else the largest index."""
    n, notices = choices.n, []
    if _has_size_line(rows):
        size, rows = int(rows[0, 0]), rows[1:]
        if n not in (None, size):
            raise InputError("invalid_request", f"`n` is {n}, but the file's first line says {size}. Leave it out.")
        message = (
            f"The first line was read as the size, {size:,}, and the number of entries. "
            "If it is an entry, move it down."
        )
        n, notices = size, [Notice("size_assumed", message)]
    least, largest = int(rows[:, :2].min()), int(rows[:, :2].max())
    base = min(least, 1) if choices.index_base is None else choices.index_base
    if n is None:
        n = largest + 1 - base
        message = (
            f"The triplets were read as counting from {base}, and the size, {n:,}, was taken from the largest "
            "index. Empty rows at either end would be missed: send `n` to confirm it."
        )
        notices = [Notice("size_assumed", message)]
    data = rows[:, 2] if rows.shape[1] == 3 else np.ones(len(rows))
    matrix = assemble(n, rows[:, 0], rows[:, 1], data, index_base=base, triangle=choices.triangle, limits=limits)
    return loaded_matrix(matrix, "triplets", len(rows), notices)


def _has_size_line(rows: NDArray[np.float64]) -> bool:
    """Whether the first row is "n n entries", as in Matrix Market without its banner."""
    if rows.shape[1] != 3 or len(rows) < 2:
        return False
    (n, width, count), rest = rows[0], rows[1:, :2]
    if n != width or n < rest.max() or n == rest.min() or count < 1 or not count.is_integer():
        return False
    # It could also be the last diagonal entry, unless that comes again or the others are in rising order.
    rising = len(rest) > 1 and (np.diff(rest, axis=0) >= 0).all(axis=0).any()
    evident = rising or (rest == n).all(axis=1).any()
    if evident and count == len(rest):
        return True
    if evident or count == len(rest):
        raise InputError(
            "wrong_entry_count" if evident else "ambiguous_table",
            f"The first line, {n:.0f} {n:.0f} {count:.0f}, may give the size and the number of entries, and "
            f"{len(rest):,} follow. If the file was cut short, export it again. If the line is an entry, move it "
            "down; if it is the size, put '%%MatrixMarket matrix coordinate real general' above it.",
        )
    return False

"""A matrix as rows of (row, column, value), or of (row, column) for ones. Such text declares nothing."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from app.core.interface.result import Notice
from app.errors import InputError
from app.inputs.columns import Columns, fold
from app.inputs.entries import assemble
from app.inputs.labels import are_labels, could_be_ids, counts_rows, is_id, rises
from app.inputs.limits import Limits
from app.inputs.reading import Choices, Loaded, Matrix, loaded_matrix

_NAMES = (
    ("i", "row", "rows", "from", "source", "origin", "focal", "node1"),
    ("j", "col", "cols", "column", "to", "target", "destination", "neighbor", "neighbour", "node2"),
    ("x", "v", "val", "value", "values", "data", "weight", "weights"),
)
_FEWEST_COUNTED = 4


def named(columns: Columns) -> list[int] | None:
    """The places of row, column and value, where the header names them; the value may be the one other."""
    found = [[k for name in names for k in columns.by_folded_name.get(name, ())] for names in _NAMES]
    if len(found[0]) > 1:
        found[0] = [k for k in found[0] if not is_id(columns.name(k))]
    if "y" in columns.by_folded_name:
        found[2] = [k for k in found[2] if fold(columns.name(k)) != "x"]
    others = [k for k in range(columns.width) if columns.name(k) and k not in found[0] + found[1]]
    numbers = [k for k in others if k not in columns.blank | columns.text | columns.dated]
    # Of several, the least like a label. Whether a lone one is a label, only its values can tell.
    values = [k for k in found[2] if _is_value(columns.name(k))] or found[2] or numbers
    values = [k for k in values if not is_id(columns.name(k))] or values[:1]
    if not values and any(not is_id(columns.name(k)) for k in set(others) - columns.blank):
        return None
    if not columns.aligned or len(found[0]) != 1 or len(found[1]) != 1 or len(values) > 1:
        return None
    places = found[0] + found[1] + values
    # An unnamed column other than row labels may be the values.
    unnamed = set(range(columns.labelled, columns.width)) - columns.blank - {*places, *others}
    return None if unnamed and not values else places


def names_values(name: str) -> bool:
    return fold(name) in _NAMES[2]


def _is_value(name: str) -> bool:
    """Beyond doubt: R also calls a column of row numbers X."""
    return names_values(name) and len(name) > 1


def has_indices(rows: NDArray[np.float64]) -> bool:
    indices = rows[:, :2]
    return bool(indices.min() >= 0 and (indices == np.floor(indices)).all())


def check_width(used: Sequence[int], columns: Columns, choices: Choices) -> None:
    if len(used) not in (2, 3):
        raise InputError(
            "columns_required" if choices.columns else "unsupported_format",
            "A table of entries needs a row, a column and perhaps a value. Name them in `columns`; or if "
            f"its rows are points, send it as `points`, with a `kernel`. {columns.listing()}",
            columns.choices(),
        )


def read(
    rows: NDArray[np.float64],
    columns: Columns,
    used: Sequence[int],
    choices: Choices,
    limits: Limits,
    *,
    by_name: bool = False,
) -> Loaded[Matrix]:
    """The size is `n`, else that of a size line, else the largest index or the number of ids.

    `rows` holds the `used` columns. With `by_name`, its indices number the units' names from 0.
    """
    if not has_indices(rows) or rows[:, :2].max() >= 2**53:
        message = (
            "The table's first two columns are not all whole numbers from 0 or 1. Name the right ones in `columns`"
        )
        raise InputError("invalid_index", f"{message}; or if its rows are points, send it as `points`.")
    n, notices = choices.n, list[Notice]()
    if choices.columns is None and not by_name and _has_size_line(rows):
        size, rows = int(rows[0, 0]), rows[1:]
        if n not in (None, size):
            raise InputError("invalid_request", f"`n` is {n}, but the file's first line says {size}. Leave it out.")
        message = (
            f"The first line was read as the size, {size:,}, and the number of entries. "
            "If it is an entry, move it down."
        )
        n, notices = size, [Notice("size_assumed", message)]
    elif choices.columns is None and rows.shape[1] == 3:
        rows, notices = _without_counter(rows, columns, used)
    indices, data = rows[:, :2], rows[:, 2] if rows.shape[1] == 3 else np.ones(len(rows))
    least, largest = int(indices.min()), int(indices.max())
    base = min(least, 1) if choices.index_base is None or by_name else choices.index_base
    if by_name or n is None:
        ids = _distinct(indices, largest)
        if by_name or are_labels(len(ids), largest + 1 - base):
            message = (
                f"The {len(ids):,} ids were read as labels, and not as indices. Units with no entry would be missed"
            )
            remedy = "`n` adds them." if by_name else "if they are indices, send `n`."
            notices += [Notice("ids_as_labels", f"{message}: {remedy}")] * (n is None)
            indices, base, n = np.searchsorted(ids, indices).astype(np.float64), 0, n or len(ids)
    if n is None:
        n = largest + 1 - base
        message = (
            f"The triplets were read as counting from {base}, and the size, {n:,}, was taken from the largest "
            "index. Empty rows at either end would be missed: send `n` to confirm it."
        )
        notices.append(Notice("size_assumed", message))
    # Names have no order, and so no triangles.
    triangle = "either" if by_name and choices.triangle else choices.triangle
    matrix = assemble(n, indices[:, 0], indices[:, 1], data, index_base=base, triangle=triangle, limits=limits)
    return loaded_matrix(matrix, "triplets", len(rows), notices)


def _distinct(indices: NDArray[np.float64], largest: int) -> NDArray[Any]:
    if largest > 4 * indices.size:
        return np.unique(indices)
    used = np.zeros(largest + 1, bool)
    used[indices.astype(np.intp)] = True
    return np.flatnonzero(used)


def _without_counter(
    rows: NDArray[np.float64], columns: Columns, used: Sequence[int]
) -> tuple[NDArray[np.float64], list[Notice]]:
    """Of three columns, one may just count the links between the other two."""
    first, last = columns.name(used[0]), columns.name(used[2])
    if _is_value(last) or (rows[:, 0] == rows[:, 1]).all():
        return rows, []
    if by_header := named(columns) is not None:
        before = used[2] < min(used[:2]) and rises(rows[:, 2])
        k = 2 if before or (is_id(last) and could_be_ids(rows[:, 2])) else None
        doubtful = counts_rows(rows[:, 2]) and not names_values(last)
    else:
        whole = rises(rows[:, 0]) and has_indices(rows[:, 1:])
        k = 0 if whole and is_id(first) and fold(first).startswith(("edge", "link")) else None
        counting = (whole or counts_rows(rows[:, 2])) and len(rows) >= _FEWEST_COUNTED and np.ptp(rows[:, 2])
        doubtful = bool(counting or (whole and is_id(first)))
    if k is not None:
        message = f"The values of {columns.label(used[k])} only number the links, and were left out."
        return np.delete(rows, k, axis=1), [Notice("column_dropped", f"{message} `columns` can name it.")]
    if doubtful:
        raise InputError(
            "ambiguous_table",
            "One of the three columns may only number the rows, and so be no index or value. Name the row, the "
            f"column and any value in `columns`. {columns.listing()}",
            columns.choices(),
        )
    if not last or names_values(last) or not by_header:
        return rows, []
    message = f"The values were taken from {columns.label(used[2])}. If it holds none, leave it out of `columns`."
    return rows, [Notice("weights_assumed", message)]


def _has_size_line(rows: NDArray[np.float64]) -> bool:
    """Whether the first row is "n n entries", as in Matrix Market without its banner."""
    if rows.shape[1] == 2:
        # An edge list may begin with its numbers of nodes and edges.
        return bool(rows[0, 1] == len(rows) - 1 >= _FEWEST_COUNTED and rows[0, 1] > rows[0, 0] >= rows[1:].max())
    if len(rows) < 2:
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

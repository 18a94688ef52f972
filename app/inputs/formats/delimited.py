"""Delimited text: a table of points, a matrix as triplets, or a square table of its entries."""

import re
from dataclasses import replace

import numpy as np

from app.core.interface.result import Notice
from app.errors import InputError
from app.inputs.columns import check_row_numbers, loaded_points
from app.inputs.dates import settled
from app.inputs.entries import Triangle, check_size, mirror_dense
from app.inputs.formats import triplets
from app.inputs.formats.foreign import identify
from app.inputs.labels import ROW_IDS, could_be_ids, leads_a_square, rises
from app.inputs.reading import ENTRY_FIELDS, Choices, Format, Loaded, Matrix, Points, loaded_matrix
from app.inputs.source import Source
from app.inputs.table.reader import Table, read_table
from app.inputs.table.totals import drop_totals
from app.inputs.text import text_head

# CHOLMOD's own triplets begin with the rows, the columns, the entries, and which triangle is stored.
_CHOLMOD = re.compile(
    r"(?:\s*+[%#].*\n)*+\s*(\d{1,18})[ \t]+\1[ \t]+(\d{1,18})[ \t]+(-?[01])[ \t\r]*\n"
    r"(?=\s*\d+[ \t]+\d+(?:[ \t]+\S+)?[ \t\r]*$)",
    re.MULTILINE,
)


def _recognise(source: Source) -> bool:
    """A table has no signature: it is any text that is not something else."""
    return not re.search(r"[\0-\x08]", text_head(source)[:1024]) and identify(source) is None


def read_points(source: Source, choices: Choices, delimiter: str | None = None) -> Loaded[Points]:
    table = read_table(
        source, "points", choices.columns, keep_gaps=bool(choices.drop_incomplete), delimiter=delimiter
    )
    for place, k in enumerate(table.used):
        if k in table.columns.dated:
            table.values[:, place] = settled(table.values[:, place], table.columns.label(k), choices.date_order)
    points, notices = drop_totals(table.values, table.last_line)
    if choices.columns is None:
        notices += check_row_numbers(points, table.columns, table.used)
    return loaded_points(points, table.columns, table.used, "table", table.notices + notices)


def read_matrix(source: Source, choices: Choices, delimiter: str | None = None) -> Loaded[Matrix]:
    if re.search(r"%\s*matrix\s?market\s+matrix", text_head(source), re.IGNORECASE):
        raise InputError("invalid_header", "Other text stands before the Matrix Market banner. Remove it.")
    declared_size = _CHOLMOD.match(re.sub(r"\r\n?", "\n", text_head(source)))
    try:
        after = declared_size[0].count("\n") if declared_size else 0
        table = read_table(
            source, "matrix", choices.columns, delimiter=delimiter, by_header=triplets.named, after=after
        )
    except InputError as error:
        if error.code in ("no_points", "columns_required"):
            raise _not_a_matrix(error.detail.split(". ")[0].replace("The table", "It")) from None
        detail = re.sub(r", or leave the column out of `columns`.*", ".", error.detail)
        raise InputError(error.code, detail, error.choices) from None
    if declared_size:
        return _cholmod(table, choices, source, *map(int, declared_size.groups()))
    if choices.columns is not None or table.by_name:
        triplets.check_width(table.used, table.columns, choices)
        return _triplets(table, choices, source)
    if table.square and len(table.values) == table.values.shape[1] and choices.n is choices.index_base is None:
        return _square(table, choices, source)
    table = _without_border(table)
    rows, width = table.values.shape
    declared = choices.n is not None or choices.index_base is not None or triplets.named(table.columns)
    if width in (2, 3) and (rows != width or declared):
        return _triplets(table, choices, source)
    if rows != width:
        raise _not_a_matrix(f"It is a table of {rows:,} rows and {width:,} columns")
    if choices.n is not None or choices.index_base is not None:
        raise InputError("invalid_request", "The file is a square table. Leave out `n` and `index_base`.")
    return (_square_or_triplets if width in (2, 3) else _square)(table, choices, source)


def _cholmod(table: Table, choices: Choices, source: Source, n: int, count: int, stored: int) -> Loaded[Matrix]:
    if count != len(table.values) or choices.n not in (None, n):
        message = f"The first line gives the size {n:,} and {count:,} entries, and {len(table.values):,} follow."
        raise InputError("wrong_entry_count", f"{message} Export the matrix again, and leave out `n`.")
    triangle: Triangle | None = "lower" if stored < 0 else "upper" if stored else choices.triangle
    return _triplets(table, replace(choices, n=n, triangle=triangle, columns=table.used), source)


def _without_border(table: Table) -> Table:
    """A square table may have its units' ids as its first row; or as its first column too, with 0 in the corner."""
    values, ids = table.values, table.values[0, 1:]
    if len(values) - 1 == values.shape[1] > 3 and not table.columns.names and rises(values[0]):
        notice = Notice("ids_as_labels", "The first row was left out as a header of ids.")
        return replace(table, values=values[1:], notices=[notice])
    if leads_a_square(values[:, 0], values.shape[1]):
        return replace(table, values=values[:, 1:].copy(), used=table.used[1:], notices=[*table.notices, ROW_IDS])
    square = len(values) == values.shape[1] > 3 and not (table.columns.names or values[0, 0])
    if not (square and np.array_equal(ids, values[1:, 0]) and could_be_ids(ids)):
        return table
    body = values[1:, 1:]
    # A matrix of distances has such a border too, but its other entries are like it.
    if len(ids) > 3 and (np.abs(body).max() < ids.max() / 2 or (body != np.floor(body)).any()):
        notice = Notice(
            "ids_as_labels",
            "The first row and column were left out as ids. If they are entries, use Matrix Market.",
        )
        return replace(table, values=body.copy(), used=table.used[1:], notices=[notice])
    message = "The first row and column could be ids, but were read as entries. If they are ids, empty the corner."
    return replace(table, notices=[Notice("header_doubtful", message)])


def _triplets(table: Table, choices: Choices, source: Source) -> Loaded[Matrix]:
    if not triplets.has_indices(table.values):
        raise _not_a_matrix("Its first two columns are not all whole numbers from 0 or 1")
    labelled = not table.by_name and re.search(r"[^\W\deE]", table.last_line)
    rows, totals = drop_totals(table.values, table.last_line) if labelled else (table.values, [])
    rows, notices = _without_column_numbers(rows, table)
    loaded = triplets.read(rows, table.columns, table.used, choices, source.limits, by_name=table.by_name)
    return replace(loaded, notices=(*notices, *totals, *loaded.notices))


def _without_column_numbers(rows: Points, table: Table) -> tuple[Points, list[Notice]]:
    """Whole numbers in the first row are what triplets have. Only the 0,1 or 0,1,2 of pandas may be a header."""
    notices = [notice for notice in table.notices if notice.code != "header_doubtful"]
    if len(notices) == len(table.notices) or rows[0].tolist() != [0, 1, 2][: rows.shape[1]]:
        return rows, notices
    again, back = (((rows[1:, 0] == i) & (rows[1:, 1] == 1 - i)).any() for i in (0, 1))
    if again:
        message = "The first line was read as a header of column numbers, since its entry comes again."
        return rows[1:], [*notices, Notice("header_assumed", message)]
    return rows, notices if back else table.notices


def _square(table: Table, choices: Choices, source: Source) -> Loaded[Matrix]:
    check_size(len(table.values), source.limits)
    matrix = mirror_dense(table.values, choices.triangle, index_base=1)
    return loaded_matrix(matrix, "table", table.values.size, table.notices)


def _square_or_triplets(table: Table, choices: Choices, source: Source) -> Loaded[Matrix]:
    """Three rows of three numbers could be either. Take the reading that gives a symmetric matrix."""
    readings = []
    for read in (_square, _triplets):
        try:
            loaded = read(table, choices, source)
        except InputError:
            continue
        if np.abs(loaded.data - loaded.data.T).max() <= 1e-6 * np.abs(loaded.data).max():
            readings.append(loaded)
    if len(readings) > 1:
        raise InputError(
            "ambiguous_table",
            "The table could be a square matrix or its triplets. For triplets, send `n`; "
            "otherwise save the matrix as Matrix Market.",
        )
    if readings:
        return readings[0]
    return (_triplets if triplets.has_indices(table.values) else _square)(table, choices, source)


def _not_a_matrix(evidence: str) -> InputError:
    return InputError(
        "unsupported_format",
        f"The file has no Matrix Market banner, and is neither triplets (row, column, value) nor a square table. "
        f"{evidence}. If it holds triplets, name them in `columns`. If it is a table of points, "
        "send it as `points`, with a `kernel`.",
    )


FORMAT = Format("delimited text", _recognise, read_matrix, read_points, frozenset(ENTRY_FIELDS))

"""Numbers from a delimited table. The first lines settle its form, and every later row is held to it."""

import math
import re
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from app.core.interface.result import Notice
from app.errors import InputError
from app.inputs.columns import Columns, choose, fold
from app.inputs.dates import parse_date
from app.inputs.labels import Numbering
from app.inputs.reading import Kind, Wanted
from app.inputs.source import Source
from app.inputs.table.delimiter import find_delimiter
from app.inputs.table.layout import find_layout, square_layout, wordy_layout
from app.inputs.table.numbers import Spelling, find_spelling, is_missing, is_number, misspelt
from app.inputs.table.rows import WHITESPACE, Row, quotes_are_plain, read_row, split
from app.inputs.text import Block, decode, quote, text_blocks

_BLOCK_BYTES = 2**18
_SAMPLE_LINES, _SAMPLE_CHARACTERS, _FEWEST_SAMPLE_LINES = 1000, 2**17, 6
_SWAP_MARKS = bytes.maketrans(b",.", b".,")


@dataclass(frozen=True)
class _Form:
    delimiter: str
    columns: Columns
    used: list[int]
    spelling: Spelling
    must_be_empty: list[int]
    keep_gaps: bool
    #: For dates and for units' names, which are no numbers: what gives each cell's value, or None.
    parsers: dict[int, Callable[[str], float | None]]


@dataclass(frozen=True)
class Table:
    """The used columns' values, and a notice for each judgement made."""

    values: NDArray[np.float64]
    columns: Columns
    used: list[int]
    last_line: str
    notices: list[Notice]
    #: Whether the first two are names of units, numbered from 0 as they were met.
    by_name: bool = False
    #: Whether its header repeats its first column.
    square: bool = False


def read_table(
    source: Source,
    kind: Kind,
    wanted: Wanted | None,
    *,
    keep_gaps: bool = False,
    delimiter: str | None = None,
    by_header: Callable[[Columns], list[int] | None] = lambda _: None,
    after: int = 0,
) -> Table:
    """With `keep_gaps` a missing value is NaN, and not refused. `by_header` may stand in for `wanted`.

    The table begins `after` this many lines. Its dates are as `dates.parse_date` leaves them.
    """
    limits = source.limits
    limits.check("max_dimension", len(wanted or ()), "The number of columns")
    sample, notices = [line for line in _sample(source) if line[0] > after], list[Notice]()
    asked = {fold(name) for name in wanted or () if isinstance(name, str)}

    def needs_no_numbers(columns: Columns) -> object:
        return columns.dated if kind == "points" else by_header(columns) or asked & columns.by_folded_name.keys()

    if layout := wordy_layout(sample, delimiter, needs_no_numbers):
        delimiter = layout.delimiter
    if delimiter is None:
        delimiter, notices = find_delimiter(sample, two_columns=kind == "matrix" or len(wanted or ()) > 1)
    square = square_layout(sample, delimiter) if kind == "matrix" else None
    layout = layout or square or find_layout(sample, delimiter, asked)
    columns = layout.columns
    wanted = by_header(columns) if wanted is None and not square else wanted
    if (
        wanted is None
        and kind == "matrix"
        and (columns.text, columns.width, columns.labelled) == (frozenset({0, 1}), 3, False)
    ):
        wanted = [0, 1, 2]
    used, column_notices = choose(columns, wanted)
    parsers: dict[int, Callable[[str], float | None]] = dict.fromkeys(
        columns.dated.intersection(used) if kind == "points" else (), parse_date
    )
    if (
        by_name := kind == "matrix"
        and wanted is not None
        and bool((columns.worded | columns.text).intersection(used[:2]))
    ):
        numbers = Numbering()
        parsers = dict.fromkeys(used[:2], lambda cell: None if cell in ("", "NA") else numbers[cell])
    if kind == "points":
        limits.check("max_dimension", len(used), "The number of columns")
    spelling, spelling_notices = find_spelling(_rows_with_marks(source, layout.rows, delimiter), used, delimiter)
    # A value that appears in a column taken for empty would otherwise be lost without a word.
    form = _Form(
        delimiter, columns, used, spelling, sorted(columns.blank) if wanted is None else [], keep_gaps, parsers
    )

    parts, n, last_line = [], 0, b""
    with closing(text_blocks(source, _BLOCK_BYTES)) as whole:
        blocks = _from_line(whole, layout.rows[0].line)
        for block in blocks:
            _refuse_second_variable(block, source)
            part = _parse_plain(block.data, form)
            parts.append(_parse_by_row(block, blocks, form) if part is None else part)
            n += len(parts[-1])
            last_line = block.data.rstrip(b"\n\t ,;|").rpartition(b"\n")[2] or last_line
            if kind == "points":
                limits.check("max_n", n, "The number of points read so far")
            # A row of three is one entry of a matrix.
            sparse = kind == "matrix" and len(used) <= 3
            limits.check_entries(n if sparse else n * len(used), "The number of entries so far", dense=not sparse)
    if not n:
        raise InputError("no_points", "The table has no rows of data. Write one point to a line.")
    notices += layout.notices + column_notices + spelling_notices
    return Table(np.concatenate(parts), columns, used, decode(last_line), notices, by_name, bool(square))


def _refuse_second_variable(block: Block, source: Source) -> None:
    """Octave's text format sets its variables apart by comments alone."""
    if source.head.startswith(b"# Created by Octave") and b"# name: " in block.data:
        raise InputError(
            "ambiguous_table", "The file holds several of Octave's variables. Save one, or use save -v7."
        )


def _numbered(block: Block) -> Iterator[tuple[int, str]]:
    return enumerate(decode(block.data).split("\n")[:-1], block.line)


def _sample(source: Source) -> list[tuple[int, str]]:
    lines: list[tuple[int, str]] = []
    size = comments = 0
    with closing(text_blocks(source, _BLOCK_BYTES)) as blocks:
        for block in blocks:
            for line, text in _numbered(block) if block.data.strip() else ():
                # However long an opening comment is, only its last line can be the header.
                comments = comments + 1 if text.startswith("# ") else 0
                if comments > 1:
                    size -= len(lines.pop()[1])
                if text.strip():
                    lines.append((line, text))
                    size += len(text)
                if len(lines) >= (_SAMPLE_LINES if size < _SAMPLE_CHARACTERS else _FEWEST_SAMPLE_LINES):
                    return lines
    return lines


def _rows_with_marks(source: Source, first_rows: list[Row], delimiter: str) -> list[Row]:
    """Rows that show the decimal mark: the first ones, unless they hold only whole numbers."""
    if delimiter == "," or any(re.search(r"\d[.,]\d", row.text) for row in first_rows):
        return first_rows
    with closing(text_blocks(source, _BLOCK_BYTES)) as blocks:
        for block in _from_line(blocks, first_rows[0].line):
            if re.search(rb"[.,]\d", block.data):
                return [Row(line, split(text, delimiter) or [], text) for line, text in _numbered(block)]
    return first_rows


def _from_line(blocks: Iterator[Block], start: int) -> Iterator[Block]:
    for block in blocks:
        if block.line >= start:
            yield block
        elif rest := block.data.split(b"\n", start - block.line)[-1]:
            yield Block(start, rest)


def _parse_plain(data: bytes, form: _Form) -> NDArray[np.float64] | None:
    """The block by NumPy's reader, or None if it holds anything that reader could take wrongly."""
    delimiter = form.delimiter
    if form.spelling.mark == ",":
        if form.parsers:
            return None
        data, delimiter = data.translate(_SWAP_MARKS), delimiter.replace(",", ".")
    text = decode(data)
    if ("#" in text and re.search(r"(?m)^[^\S\n]*+#", text)) or not quotes_are_plain(text, delimiter):
        return None
    lines = list(filter(str.strip, text.split("\n")))
    if form.keep_gaps:
        lines = [line for line in lines if line.strip(delimiter + " ")]
    if not lines:
        return np.empty((0, len(form.used)))
    # A field for every column, unlike `usecols`, makes NumPy check the length of every row.
    used = set(form.used)
    fields = [(str(k), "f8" if k in used else "U1") for k in range(form.columns.width)]
    separator = None if delimiter == WHITESPACE else delimiter
    load = partial(np.loadtxt, lines, fields, comments=None, delimiter=separator, quotechar='"', ndmin=1)
    converters = {k: partial(_converted, parse) for k, parse in form.parsers.items()}
    try:
        try:
            table: NDArray[Any] = load(converters=converters or None)
        except ValueError:
            if not form.keep_gaps:
                raise
            table = load(converters=dict.fromkeys(used, _number_or_gap) | converters)
    except ValueError:
        return None
    if len(table) != len(lines) or any((table[str(k)] != "").any() for k in form.must_be_empty):
        return None
    points = np.stack([table[str(k)] for k in form.used], axis=1)
    return None if (np.isinf(points) if form.keep_gaps else ~np.isfinite(points)).any() else points


def _converted(parse: Callable[[str], float | None], cell: str) -> float:
    if (value := parse(cell.strip())) is None or '"' in cell:
        raise ValueError(cell)
    return value


def _number_or_gap(cell: str) -> float:
    # Python's float() also takes 1_000 and digits of other scripts.
    if "_" in cell or not cell.isascii():
        raise ValueError(cell)
    return math.nan if cell in ("", "NA") else float(cell)


def _parse_by_row(block: Block, later: Iterator[Block], form: _Form) -> NDArray[np.float64]:
    pending = deque(_numbered(block))

    def following() -> Iterator[tuple[int, str]]:
        # A quoted cell may run on into the next block, which is then read here too.
        while True:
            while pending:
                yield pending.popleft()
            if (more := next(later, None)) is None:
                return
            pending.extend(_numbered(more))

    values: list[float] = []
    lines = following()
    while pending:
        row = read_row(*pending.popleft(), lines, form.delimiter)
        if row and _fits(row, form):
            values += [_value(row, k, form) for k in form.used]
    return np.array(values, np.float64).reshape(-1, len(form.used))


def _fits(row: Row, form: _Form) -> bool:
    """True for a row of the right length and False for a comment; anything else is refused."""
    columns, count = form.columns, len(row.cells)
    if count != columns.width:
        if row.text.lstrip().startswith("#") and not is_missing(row.cells[0]):
            return False
        absent = range(count, columns.width)
        short = any(k not in columns.blank or k in form.used for k in absent)
        if short and form.keep_gaps:
            # Which cell it lacks cannot be told, so none of them is trusted.
            row.cells[:] = [""] * columns.width
        elif short or any(row.cells[columns.width :]):
            raise InputError(
                "ragged_row",
                f"Line {row.line:,} has {count:,} cell(s) where other rows have {columns.width:,}: "
                f"{quote(row.text)}. Complete or remove it, and quote any cell that holds the delimiter.",
            )
    for k in form.must_be_empty:
        if k < count and row.cells[k]:
            raise InputError(
                "columns_required",
                f"Line {row.line:,} holds {quote(row.cells[k])} in column {k}, which is empty in the first "
                f"rows. Choose the coordinates with `columns`. {columns.listing()}",
            )
    return True


def _value(row: Row, k: int, form: _Form) -> float:
    cell = row.cells[k]
    value = form.parsers[k](cell) if k in form.parsers else form.spelling.parse(cell, k)
    if value is not None and math.isfinite(value):
        return value
    place = f"Line {row.line:,}, {form.columns.label(k)},"
    remedy = "Correct or remove the row, or leave the column out of `columns`."
    if value is not None or cell.lower().lstrip("+-") in ("inf", "infinity"):
        raise InputError("not_finite", f"{place} holds {quote(cell)}, which is not finite. {remedy}")
    if is_missing(cell):
        if form.keep_gaps:
            return math.nan
        raise form.columns.missing(f"{place} holds {quote(cell)}, a missing value" if cell else f"{place} is empty")
    if k in form.parsers:
        raise InputError("not_a_number", f"{place} holds {quote(cell)}, which is no date like the others. {remedy}")
    if is_number(cell):
        raise misspelt(cell, place, form.spelling)
    raise InputError("not_a_number", f"{place} holds {quote(cell)}, which is not a plain number. {remedy}")

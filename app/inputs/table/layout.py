"""Where a table's data begin, and what its columns are called, as its first lines show."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile

from app.core.interface.result import Notice
from app.errors import InputError
from app.inputs.columns import Columns, fold
from app.inputs.dates import is_date
from app.inputs.labels import check_same_order, unit_name
from app.inputs.table.delimiter import DECLARATION
from app.inputs.table.numbers import is_missing, is_name, is_number
from app.inputs.table.rows import WHITESPACE, Row, is_comment, read_row, split
from app.inputs.text import quote

_RULE = re.compile(r"[ \t,;|:+]*+[-=]{3}[-= \t,;|:+]*")
_NO_INDEX = re.compile(r"[^\W\deE]|\d{16}(?![\d.]*[eE])")


@dataclass(frozen=True)
class Layout:
    """The columns, the first rows of data, and what was assumed to find them."""

    columns: Columns
    rows: list[Row]
    notices: list[Notice]
    delimiter: str


def wordy_layout(
    lines: Sequence[tuple[int, str]], delimiter: str | None, suits: Callable[[Columns], object]
) -> Layout | None:
    """That of a table with no number at all, such as one of dates or of links between names, if it `suits`."""
    first = next((text for _, text in lines if not is_comment(text)), "")
    found = delimiter or next((mark for mark in "\t;|," if mark in first), None)
    for mark in [found] if found else ["\t", WHITESPACE]:
        # Row numbers under an empty corner do not count.
        start = int((split(first, mark) or ["0"])[0] == "")
        cells = (cell for _, text in lines for cell in (split(text, mark) or ["0", "0"])[start:])
        if any(map(is_number, cells)) or len(rows := _rows(lines, mark)) < 2:
            continue
        header = None if any(map(is_date, rows[0].cells)) else rows[0]
        if suits(columns := _columns(header, data := rows[bool(header) :], len(data[0].cells))):
            return Layout(columns, data, [], mark)
    return None


def square_layout(lines: Sequence[tuple[int, str]], delimiter: str) -> Layout | None:
    """That of a table whose header repeats its first column, with nothing or a name in the corner."""
    rows = _rows(lines[:12], delimiter)
    if padded := len(rows) > 2 and not any(row.cells[-1] for row in rows):
        rows = [row._replace(cells=row.cells[:-1]) for row in rows]
    width = len(rows[-1].cells) if rows else 0
    titles = list(takewhile(lambda row: sum(map(bool, row.cells)) < max(2, width - 1), rows[:4]))
    if len(rows) < len(titles) + 3:
        return None
    first, *data = rows[len(titles) :]
    ids = first.cells[1:] if len(first.cells) == width and not is_number(first.cells[0]) else first.cells
    if len(ids) == width - 1 and not all(map(is_number, first.cells)):
        check_same_order([(split(text, delimiter) or [""])[0] for line, text in lines if line > first.line], ids)
    repeated = [unit_name(it) for it in ids[: len(data)]] == [unit_name(row.cells[0]) for row in data]
    if not (len(set(ids)) == len(ids) == width - 1 > 1 and repeated):
        return None
    data = [row._replace(cells=row.cells + [""] * padded) for row in data]
    columns = _columns(first._replace(cells=["", *ids]), data, width + padded)
    return Layout(replace(columns, whole_first=True), data, [], delimiter)


def find_layout(lines: Sequence[tuple[int, str]], delimiter: str, asked: set[str]) -> Layout:
    """Tell titles, header and data apart. `asked` holds the folded names that the caller wants."""
    rows = _rows(lines, delimiter)
    width, numeric = _shape(rows)
    start = next(k for k, row in enumerate(rows) if len(row.cells) == width and _has_number(row, numeric))
    # A row with a date where the others have one is data, whatever else it holds.
    dated = [k for k, cell in enumerate(rows[start].cells) if is_date(cell)]
    while start and len(cells := rows[start - 1].cells) == width and any(is_date(cells[k]) for k in dated):
        start -= 1
    notices: list[Notice] = []
    header = _header(rows[:start], width, numeric, asked)
    if (header is None or len(header.cells) != width) and _is_header_with_numbers(
        rows[start:], numeric, asked, notices
    ):
        header, start = rows[start], start + 1

    # A row above the first whole one may be data with a fault, which must be refused and not skipped.
    for k, row in enumerate(rows[:start]):
        if header is None:
            is_data = not _names(row, numeric) and (_has_number(row, numeric) or not any(map(is_name, row.cells)))
        else:
            is_data = row.line > header.line and (not _names(row, numeric) or _has_number(row, numeric))
        if is_data:
            start = k
            break
    data = rows[start:]
    if header is not None and delimiter == WHITESPACE and len(header.cells) > width:
        header = None
    if header is not None and len(header.cells) == 1 < width and not _has_row_labels(header, data, width):
        header = None
    if skipped := [row for row in rows[:start] if row is not header and not row.text.startswith("#")]:
        message = (
            f"{len(skipped):,} line(s) above the data were skipped as titles, from line {skipped[0].line:,}: "
            f"{quote(skipped[0].text)}. If they hold points, correct them."
        )
        notices.append(Notice("lines_skipped", message))
    header = header or _comment_header(lines, data[0].line, delimiter, width)
    return Layout(_columns(header, data, width), data, notices, delimiter)


def _rows(lines: Sequence[tuple[int, str]], delimiter: str) -> list[Row]:
    rows: list[Row] = []
    following = iter(lines[1:] if lines and DECLARATION.fullmatch(lines[0][1]) else lines)
    for line, text in following:
        try:
            row = read_row(line, text, following, delimiter)
        except InputError:
            # The sample may end within a quoted cell. A real fault is met again when the data are read.
            if any(is_number(cell) for row in rows for cell in row.cells):
                break
            raise
        underlines = (
            len(rows) < 4 and _RULE.fullmatch(text) and not any(is_number(it) for row in rows for it in row.cells)
        )
        if row and not underlines:
            rows.append(row)
    return rows


def _shape(rows: Sequence[Row]) -> tuple[int, list[int]]:
    """The usual number of cells in a row of data, and the columns that mostly hold numbers."""
    data = [row for row in rows if any(map(is_number, row.cells))]
    if not data:
        example = f" Line {rows[-1].line:,} is {quote(rows[-1].text)}." if rows else ""
        raise InputError(
            "no_points",
            f"The table has no numbers in its first lines.{example} Write one point to a line, as plain "
            "numbers separated by commas, semicolons, tabs or spaces.",
        )
    in_data, in_all = Counter(len(row.cells) for row in data), Counter(len(row.cells) for row in rows)
    width = max(in_data, key=lambda cells: (in_data[cells], in_all[cells], cells))
    columns = list(zip(*(row.cells for row in data if len(row.cells) == width), strict=True))
    numbers = [sum(map(is_number, cells)) for cells in columns]
    some = [k for k in range(width) if numbers[k]]
    mostly = [k for k in some if numbers[k] >= sum(map(is_name, columns[k]))] or some
    # Beside row labels alone, it is a name above dates that shows the header.
    return width, mostly + [k for k in range(width) if mostly == [0] and k and is_date(columns[k][0])]


def _has_number(row: Row, numeric: Sequence[int]) -> bool:
    return any(k < len(row.cells) and is_number(row.cells[k]) for k in numeric)


def _names(row: Row, numeric: Sequence[int]) -> int:
    return sum(k < len(row.cells) and is_name(row.cells[k]) for k in numeric)


def _header(above: Sequence[Row], width: int, numeric: Sequence[int], asked: set[str]) -> Row | None:
    """Of titles, names and units: the row with the wanted names, else the fullest, else the last."""

    def rank(row: Row) -> tuple[bool, bool, int, int]:
        filled = min(width, sum(map(bool, row.cells)))
        return bool(asked & set(map(fold, row.cells))), len(row.cells) == width, filled, row.line

    # A header from R lacks a cell for the row labels, so its names stand one place to the left.
    shifted = [k - 1 for k in numeric if k]
    candidates = [
        row
        for row in above
        if (_names(row, numeric) or (len(row.cells) == width - 1 and _names(row, shifted)))
        # A spreadsheet pads a title with empty cells.
        and not (len(row.cells) > 1 and not any(row.cells[1:]) and any(numeric))
    ]
    return max(candidates, key=rank, default=None)


def _is_header_with_numbers(
    rows: Sequence[Row], numeric: Sequence[int], asked: set[str], notices: list[Notice]
) -> bool:
    """Whether the first row that holds numbers is a header all the same, like the 0,1,2 of pandas."""
    first, below = rows[0], [row for row in rows[1:] if len(row.cells) == len(rows[0].cells)]
    places = [k for k in numeric if is_number(first.cells[k])]
    numbers = [first.cells[k] for k in places]
    if not below:
        return False
    if any(is_name(cell) and fold(cell) in asked for cell in first.cells):
        return True
    if not all(cell.isdigit() for cell in numbers):
        return False
    counting = numbers == [str(k) for k in range(len(numbers))]
    if counting and (not first.cells[0] or _names(first, numeric)):
        return True
    if _names(first, numeric):
        raise InputError(
            "ambiguous_table",
            f"Line {first.line:,} is {quote(first.text)}, which could be a header or a faulty point. "
            "Choose `columns` by name, give every column a name that is not a number, or correct the line.",
        )
    fractions = all(not row.cells[k].lstrip("-").isdigit() for row in below for k in places)
    place = f"Line {first.line:,}, {quote(first.text)},"
    if counting and fractions and len(numbers) > 1 and len(below) > 2:
        message = f"{place} was read as a header of column numbers. If it is a point, add a header above it."
        notices.append(Notice("header_assumed", message))
        return True
    unlike_the_rest = fractions and len(set(numbers)) == len(numbers) and len(below) > 2
    numbered = counting and len(numbers) > 1 and (fractions or len(below) > 2)
    if unlike_the_rest or numbered or not first.cells[0]:
        message = f"{place} was read as data. If it is a header, use words as names."
        notices.append(Notice("header_doubtful", message))
    return False


def _comment_header(lines: Sequence[tuple[int, str]], start: int, delimiter: str, width: int) -> Row | None:
    """The names in the last comment above the data, where numpy.savetxt puts them."""
    for line, text in reversed(lines):
        if line < start and is_comment(text):
            cells = split(text.lstrip("# "), delimiter) or []
            return Row(line, cells, text) if len(cells) == width and all(map(is_name, cells)) else None
    return None


def _has_row_labels(header: Row, data: Sequence[Row], width: int) -> bool:
    """Whether the header is one name short because the rows begin with a label, as R and pandas write."""
    if len(header.cells) != width - 1:
        return False
    if all(row.text.startswith('"') and not row.text.endswith('"') for row in data) and '"' in header.text:
        return True
    labels = [row.cells[0] for row in data]
    counts = any(labels == [str(k + base) for k in range(len(labels))] for base in (0, 1))
    return counts and (len(header.cells) > 1 or '"' in header.text + data[0].text)


def _columns(header: Row | None, data: Sequence[Row], width: int) -> Columns:
    cells = list(zip(*(row.cells for row in data if len(row.cells) == width), strict=True)) or [()] * width
    names = [re.sub(r"^Unnamed: \d+$", "", cell).strip("'") for cell in header.cells] if header else []
    if names and len(names[0]) > 1:
        names[0] = names[0].lstrip("#% ")
    empty = [not any(column) for column in cells]
    # Delimiters at the end of every line make columns that are not there.
    filled = max((k + 1 for k in range(width) if not empty[k]), default=width)
    while len(names) > filled and not names[-1]:
        names.pop()
    if header and len(names) < filled and _has_row_labels(header, data, width):
        names.insert(0, "")
    aligned = filled <= len(names) <= width
    own = (names if aligned else []) + [""] * width
    given = [[cell for cell in column if not is_missing(cell)] for column in cells]
    dated = frozenset(
        k for k, it in enumerate(given) if any(map(is_date, it[:3])) and 2 * sum(map(is_date, it)) > len(it)
    )
    return Columns(
        dated=dated,
        worded=frozenset(
            k for k, it in enumerate(given) if width < 100 and len(set(filter(_NO_INDEX.search, it))) > 1
        ),
        names=tuple(names),
        aligned=aligned,
        examples=tuple(next(filter(None, column), "") for column in cells),
        blank=frozenset(k for k in range(width) if empty[k] and not own[k]),
        text=frozenset(k for k in range(width) if given[k] and not any(map(is_number, cells[k]))) - dated,
        whole_first=all(cell.isdigit() for cell in cells[0]),
    )

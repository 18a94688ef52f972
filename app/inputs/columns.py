"""Which columns of a table are the coordinates."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from app.core.interface.result import Notice
from app.errors import InputError
from app.inputs.dates import UNIT
from app.inputs.labels import counts_rows
from app.inputs.reading import Also, Column, Input, Loaded, Points, Wanted
from app.inputs.text import listed, quote

# Fewer values than these count up too easily by chance.
_ROWS_TO_REFUSE = 5


@dataclass(frozen=True, kw_only=True)
class Columns:
    """What a table's first rows show of its columns."""

    names: tuple[str, ...]  # The header, or () without one.
    aligned: bool  # Whether the k-th name is known to be that of the k-th column.
    examples: tuple[str, ...]  # One cell of each column.
    blank: frozenset[int]  # With neither a name nor a value.
    text: frozenset[int]
    whole_first: bool  # Whether the first column holds whole numbers alone.
    typed: bool = False  # Whether the file declares their types, which `examples` then names.
    dated: frozenset[int] = frozenset()
    worded: frozenset[int] = (
        frozenset()
    )  # With several cells that are no plain numbers, or too long to be kept as such.

    def keeping(self, names: Sequence[str | int]) -> "Columns":
        """With these no longer `blank`."""
        named = {
            k
            for name in names
            for k in (self.by_folded_name.get(fold(name), ()) if isinstance(name, str) else [name])
        }
        return replace(self, blank=self.blank - named)

    @property
    def width(self) -> int:
        """The number of cells in a row."""
        return len(self.examples)

    @property
    def labelled(self) -> bool:
        """Whether the first column is one of row labels: the header leaves it unnamed."""
        return (
            self.aligned
            and not self.names[0]
            and (self.whole_first or 0 in self.text | self.dated)
            and self.width > 1
        )

    @cached_property
    def by_folded_name(self) -> dict[str, list[int]]:
        """The places of each name in the header."""
        places: dict[str, list[int]] = {}
        for k, name in enumerate(self.names):
            if name:
                places.setdefault(fold(name), []).append(k)
        return places

    def name(self, k: int) -> str:
        """The name of column k, or "" if it is not known."""
        return self.names[k] if self.aligned and k < len(self.names) else ""

    def label(self, k: int) -> str:
        """Column k as messages call it."""
        return f"column {k} ({quote(self.name(k))})" if self.name(k) else f"column {k}"

    def choices(self) -> list[str | int]:
        """The columns that could be coordinates: by name where that is unambiguous, otherwise by number."""
        usable = (k for k in range(self.labelled, self.width) if k not in self.blank and k not in self.text)
        plain = {k for name, (k, *others) in self.by_folded_name.items() if not (others or name.isdecimal())}
        return [self.name(k) if self.aligned and k in plain else k for k in usable]

    def missing(self, found: str) -> InputError:
        return InputError(
            "missing_value",
            f"{found}. Correct or remove the row, or leave the column out of `columns`; "
            "`drop_incomplete` leaves out all such rows.",
        )

    def listing(self) -> str:
        """A sentence that lists the columns."""
        found = (
            f"{k} {quote(self.name(k))}" if self.name(k) else f"{k} (holding {quote(self.examples[k], 20)})"
            for k in range(self.width)
            if k not in self.blank
        )
        return f"The columns, counted from 0, are: {listed(found)}."


def fold(name: str) -> str:
    """A name without its letter case, spacing or choice of Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def choose(columns: Columns, wanted: Wanted | None) -> tuple[list[int], list[Notice]]:
    """The positions of the wanted columns; with none named, of all but the row labels."""
    if wanted is None:
        return _choose_all(columns)
    if not wanted:
        raise InputError("invalid_columns", f"`columns` is empty. Name at least one. {columns.listing()}")
    used: dict[int, None] = {}
    for column in wanted:
        k = _position(columns, column.column if isinstance(column, Also) else column)
        if k in used and not isinstance(column, Also):
            raise InputError("invalid_columns", f"`columns` has {columns.label(k)} twice. Name it once.")
        used[k] = None
    notices = []
    if columns.labelled and 0 in used:
        message = f"Column 0 has no name and looks like row numbers, but was used as asked. {columns.listing()}"
        notices.append(Notice("row_numbers_used", message))
    return list(used), notices


def check_row_numbers(points: NDArray[np.float64], columns: Columns, used: Sequence[int]) -> list[Notice]:
    """Question a first coordinate that merely counts the rows, when the caller did not choose it."""
    n, first = len(points), points[:, 0]
    if len(used) == 1 or not counts_rows(first):
        return []
    found = f"The values of {columns.label(used[0])} count the rows from {first[0]:.0f}"
    if not (columns.name(used[0]) or columns.typed) and n >= _ROWS_TO_REFUSE:
        raise _columns_needed(f"{found}, so it may not be a coordinate", columns)
    message = f"{found}, and it was used as a coordinate. Send `columns` to leave it out or to confirm it."
    return [Notice("row_numbers_used", message)]


def loaded_points(
    points: Points, columns: Columns, used: Sequence[int], format: str, notices: list[Notice], **more: Any
) -> Loaded[Points]:
    """The points, less the rows with a NaN: a reader leaves those in only when asked to drop them."""
    incomplete = np.isnan(points).any(axis=1)
    if (dropped := int(incomplete.sum())) == len(points):
        raise InputError("no_points", f"Every row lacks a value in a used column. {columns.listing()}")
    if dropped:
        message = (
            f"{dropped:,} of {len(points):,} rows lack a value in a used column and were left out, the first being "
            f"row {int(incomplete.argmax()) + 1:,} of the data. {len(points) - dropped:,} remain."
        )
        points, notices = points[~incomplete], [*notices, Notice("rows_dropped", message)]
    taken = tuple(Column(k, columns.name(k) or None, UNIT if k in columns.dated else None) for k in used)
    described = Input(kind="points", format=format, n=len(points), columns=taken, rows_dropped=dropped, **more)
    return Loaded(points, described, tuple(notices))


def _choose_all(columns: Columns) -> tuple[list[int], list[Notice]]:
    if columns.names and not columns.aligned:
        raise _columns_needed(_misalignment(columns), columns)
    used = [k for k in range(columns.width) if k not in columns.blank]
    notices = []
    if columns.labelled and used[:1] == [0] and len(used) > 1:
        del used[0]
        message = "Column 0 has no name, and was left out as row labels. To use it, list it in `columns`."
        notices.append(Notice("column_dropped", message))
    for k in used:
        if k in columns.text:
            found = "There are no numbers" if columns.typed else "There is text"
            raise _columns_needed(f"{found} in {columns.label(k)}: {quote(columns.examples[k])}", columns)
        if columns.aligned and not columns.name(k):
            raise _columns_needed(f"The header gives column {k} no name", columns)
    if not used:
        raise InputError("no_points", "The table has no values. Write one point to a line.")
    return used, notices


def _position(columns: Columns, wanted: str | int) -> int:
    if isinstance(wanted, str):
        number = int(wanted) if re.fullmatch(r" *[0-9]{1,18} *", wanted) else None
        named = columns.by_folded_name.get(fold(wanted), [])
        named = [k for k in named if columns.names[k] == wanted] or named
        shown = quote(wanted)
    else:
        number, named, shown = wanted, [], str(wanted) if abs(wanted) < 10**18 else "of that number"
    if number is not None and not 0 <= number < columns.width:
        # It may be a name, such as a year.
        number, named = None, named or columns.by_folded_name.get(shown, [])

    if not named:
        if number is not None:
            return number
        if not columns.names and isinstance(wanted, str):
            shown += ", and the table has no header"
        raise InputError("unknown_column", f"There is no column {shown}. {columns.listing()}", columns.choices())
    if not columns.aligned:
        cause = _misalignment(columns)
    elif len(named) > 1:
        cause = "The header has that name more than once"
    elif number is not None and number != named[0]:
        cause = f"It is the name of column {named[0]}, and the number of another"
    else:
        return named[0]
    raise InputError(
        "ambiguous_column",
        f"Which column is {shown}? {cause}. Send `columns` as a JSON list of numbers, such as "
        f"[{min(named[0], columns.width - 1)}]. {columns.listing()}",
    )


def _misalignment(columns: Columns) -> str:
    names = listed(map(quote, columns.names))
    return f"The header has {len(columns.names):,} names ({names}), but the rows have {columns.width:,} cells"


def _columns_needed(cause: str, columns: Columns) -> InputError:
    return InputError(
        "columns_required",
        f"{cause}. Choose the coordinates with `columns`. {columns.listing()}",
        columns.choices(),
    )

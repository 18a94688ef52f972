"""Tables whose columns have types, as in Parquet, R and GeoJSON: their rows as points, or as a matrix's entries."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from app.core.interface.result import Notice
from app.errors import InputError
from app.inputs.arrays import dense_matrix, kind_of, typed_columns, typed_points
from app.inputs.columns import Columns, choose
from app.inputs.dates import in_days, is_date, parse_date, settled
from app.inputs.formats import triplets
from app.inputs.labels import ROW_IDS, Numbering, check_same_order, leads_a_square, unit_name
from app.inputs.limits import Limits
from app.inputs.reading import Choices, Loaded, Matrix, Points
from app.inputs.text import decode, listed, quote

#: A table with more columns than this is taken to be no list of entries.
WIDEST_LIST = 8


@dataclass(frozen=True)
class Frame:
    """`load` gives a column: floats with NaN for what is missing, or for text, objects with None.

    The `blank` columns are row labels, which are left out unless they are named.
    """

    format: str
    rows: int
    columns: Columns
    load: Callable[[int], NDArray[Any]]

    def points(self, choices: Choices, limits: Limits, **more: Any) -> Loaded[Points]:
        limits.check("max_n", self.rows, "The number of points")
        self._require_rows()

        columns = self.columns.keeping(choices.beside or ())
        dates = self._written_dates(columns, choices)

        def load(used: list[int]) -> list[NDArray[Any]]:
            limits.check_entries(self.rows * len(used), "The number of coordinates", dense=True)
            return [dates[k] if k in dates else self.load(k) for k in used]

        columns = replace(columns, text=columns.text.difference(dates), dated=columns.dated.union(dates))
        loaded = typed_points(columns, load, choices, limits, self.format, **more)
        if not columns.blank or choices.columns is not None:
            return loaded
        names = listed(quote(columns.name(k)) for k in sorted(columns.blank))
        notice = Notice("column_dropped", f"Left out: {names}. To use such a column, list it in `columns`.")
        return replace(loaded, notices=(notice, *loaded.notices))

    @staticmethod
    def of(name: str, array: NDArray[Any], format: str) -> "Frame":
        """The columns of an array, or the fields of a structured one."""
        if fields := array.dtype.names:
            columns = typed_columns(fields, [kind_of(array.dtype[field]) for field in fields])
            return Frame(format, array.size, columns, lambda k: in_days(array[fields[k]].ravel()))
        parts = array.reshape(len(array), -1).T
        names = [name] if len(parts) == 1 else [f"{name}[{k}]" for k in range(len(parts))]
        columns = typed_columns(names, [kind_of(array.dtype)] * len(names))
        return Frame(format, len(array), columns, lambda k: in_days(parts[k]))

    def joined(self, other: "Frame") -> "Frame":
        """With the other's columns after its own."""
        width, both = self.columns.width, (self.columns, other.columns)
        kinds = [None if kind == "numbers" else kind for columns in both for kind in columns.examples]
        columns = typed_columns([name for each in both for name in each.names], kinds)
        return Frame(
            self.format, self.rows, columns, lambda k: self.load(k) if k < width else other.load(k - width)
        )

    def _written_dates(self, columns: Columns, choices: Choices) -> dict[int, NDArray[np.float64]]:
        """Those of the wanted columns of text that hold nothing but dates."""
        wanted = (
            choose(columns, choices.columns)[0] if choices.columns else set(range(columns.width)) - columns.blank
        )
        found = {}
        for k in sorted(columns.text.intersection(wanted)):
            cells = self.load(k)
            if not all(isinstance(it, str) and is_date(it) for it in [it for it in cells if it is not None] or [0]):
                break
            days = np.array([cell and parse_date(cell) for cell in cells], np.float64)
            found[k] = settled(days, columns.label(k), choices.date_order)
        return found

    def matrix(self, choices: Choices, limits: Limits, **more: Any) -> Loaded[Matrix]:
        """The table is the matrix itself if it is square and does not name entries. Otherwise it lists them."""
        self._require_rows()
        columns = self.columns
        data = [k for k in range(columns.width) if k not in columns.blank]
        used = choose(columns, choices.columns)[0] if choices.columns else triplets.named(columns)
        numeric = [k for k in data if k not in columns.text]
        notices = []
        if len(numeric) == self.rows + 1:
            first, names = self.load(numeric[0]), [unit_name(columns.name(k)) for k in numeric[1:]]
            if [unit_name(_word(it)) for it in first] == names:
                del numeric[0]
            elif leads_a_square(first, len(numeric)):
                numeric, notices = numeric[1:], [ROW_IDS]
        # Among many units some may be called I and J.
        unnamed = used is None or (choices.columns is None and self.rows > WIDEST_LIST)
        if not (unnamed and len(numeric) == self.rows and choices.n is None):
            return self.entries(used or data, choices, limits, **more)
        limits.check_entries(self.rows**2, "The number of entries", dense=True)
        for k in [k for k in range(columns.width) if k not in numeric][:2]:
            check_same_order(list(map(_word, self.load(k))), list(map(columns.name, numeric)))
        array = np.column_stack(list(map(self.load, numeric)))
        return dense_matrix(array, choices, self.format, base=1, notices=notices, **more)

    def entries(self, used: list[int], choices: Choices, limits: Limits, **more: Any) -> Loaded[Matrix]:
        """From the columns `used` as row, column and any value."""
        self._require_rows()
        columns = self.columns
        triplets.check_width(used, columns, choices)
        limits.check_entries(self.rows, "The number of entries")
        parts = list(map(self.load, used))
        for k, part in zip(used, parts, strict=True):
            if k in columns.text | columns.dated and k in used[2:]:
                raise InputError("not_a_number", f"The values, {columns.label(k)}, are no numbers. Convert them.")
            if (missing := np.equal(part, np.array(None)) if k in columns.text else ~np.isfinite(part)).any():
                place = f"Row {missing.argmax() + 1:,} (counting from 1), {columns.label(k)},"
                raise InputError("missing_value", f"{place} is missing or not finite. Correct or remove the row.")
        if as_text := len(columns.text.intersection(used[:2])):
            # An end that is stored as numbers has lost any leading zeros, so the other end loses them too.
            numbers, zeros = Numbering(), "0" * (as_text == 1)
            parts[:2] = (np.array([numbers[_word(it).lstrip(zeros)] for it in part]) for part in parts[:2])
        rows = np.column_stack(parts).astype(np.float64)
        loaded = triplets.read(rows, columns, used, choices, limits, by_name=bool(as_text))
        return replace(loaded, input=replace(loaded.input, format=self.format, **more))

    def _require_rows(self) -> None:
        if not self.rows:
            raise InputError("no_points", "The table has no rows. Write one point or entry to a row.")


def _word(value: object) -> str:
    if isinstance(value, bytes):
        return decode(value)
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)

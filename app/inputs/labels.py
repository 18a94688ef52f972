"""What in a table only labels or counts its rows, and so is no data. The rules are the same in every format."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from app.core.interface.result import Notice
from app.errors import InputError

# What pandas and Dask call an index that has no name, and a column that was one before it went through CSV.
_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__|Unnamed: 0")
_ID = re.compile(
    r"((edge|link|object|row|[efgo])[ _.]?)?(id|index|no|number)(_\d)?|edge|link|row(names?)?|level_\d|\.\.\.\d",
    re.IGNORECASE,
)
# R writes 100000 as 1e+05, and pandas writes 7 as 7.0 once a column has held a gap.
_WHOLE_AS_REAL = re.compile(r"\d{1,15}\.0*|\d(\.\d{1,14})?[eE]\+(0?\d|1[0-4])", re.ASCII)

ROW_IDS = Notice("column_dropped", "The first column was left out as the ids of a square matrix's rows.")


def unit_name(word: str) -> str:
    """One spelling for an id, which may have been written as a real number in some places."""
    return f"{float(word):.0f}" if _WHOLE_AS_REAL.fullmatch(word) and float(word).is_integer() else word


class Numbering(dict[str, int]):
    """Gives each unit's number, counting from 0 as the units are first looked up."""

    def __init__(self) -> None:
        self.names: dict[str, int] = {}

    def __missing__(self, word: str) -> int:
        number = self[word] = self.names.setdefault(unit_name(word), len(self.names))
        return number


def is_index(name: str) -> bool:
    return bool(_INDEX.fullmatch(name))


def is_id(name: str) -> bool:
    """Whether a column of this name, beside a link's two ends, is no weight."""
    return is_index(name) or bool(_ID.fullmatch(name))


def counts_rows(values: NDArray[Any]) -> bool:
    return len(values) > 2 and values[0] in (0, 1) and bool((values == values[0] + np.arange(len(values))).all())


def could_be_ids(values: NDArray[np.float64]) -> bool:
    return bool((values >= 0).all() and (values == np.floor(values)).all()) and len(np.unique(values)) == len(
        values
    )


def rises(values: NDArray[np.float64]) -> bool:
    """As row numbers do, also after some rows were taken out."""
    return len(values) > 2 and bool((values[1:] > values[:-1]).all() and (values == np.floor(values)).all())


def leads_a_square(values: NDArray[np.float64], width: int) -> bool:
    """Whether this first column of a table's `width` holds the ids of a square matrix's rows."""
    return width == len(values) + 1 > 4 and rises(values) and values[0] >= 0


def check_same_order(rows: Sequence[str], columns: Sequence[str]) -> None:
    """Refuse a square table whose first `rows` have its columns' labels, but in another order."""
    rows, columns = list(map(unit_name, rows)), list(map(unit_name, columns))
    if rows != columns[: len(rows)] and len(set(rows)) == len(rows) > 3 and set(rows) <= set(columns):
        raise InputError(
            "ambiguous_table",
            "The table's rows have the same labels as its columns, but in another order. Sort both alike.",
        )


def are_labels(used: int, rows: int) -> bool:
    """Whether ids, of which this many are used, would as indices leave most of these rows empty."""
    return rows - used > max(used, 10)

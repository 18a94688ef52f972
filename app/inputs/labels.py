"""What in a table only labels or counts its rows, and so is no data. The rules are the same in every format."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

# What pandas and Dask call an index that has no name, and a column that was one before it went through CSV.
_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__|Unnamed: 0")
_ID = re.compile(
    r"((edge|link|object|row|[efgo])[ _.]?)?(id|index|no|number)(_\d)?|edge|link|row(names?)?|level_\d|\.\.\.\d",
    re.IGNORECASE,
)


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


def are_labels(used: int, rows: int) -> bool:
    """Whether ids, of which this many are used, would as indices leave most of these rows empty."""
    return rows - used > max(used, 10)

"""Tables whose columns have types, as in Parquet, R and GeoJSON: their rows as points, or as a matrix's entries."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from app.core.interface.result import Notice
from app.errors import InputError
from app.inputs.arrays import dense_matrix, typed_points
from app.inputs.columns import Columns, choose
from app.inputs.formats import triplets
from app.inputs.limits import Limits
from app.inputs.reading import Choices, Loaded, Matrix, Points
from app.inputs.text import quote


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

        def load(used: list[int]) -> list[NDArray[Any]]:
            limits.check_entries(self.rows * len(used), "The number of coordinates", dense=True)
            return list(map(self.load, used))

        columns = self.columns.keeping(choices.beside or ())
        loaded = typed_points(columns, load, choices, limits, self.format, **more)
        if not columns.blank or choices.columns is not None:
            return loaded
        message = f"{quote(columns.name(min(columns.blank)))} was left out. To use it, list it in `columns`."
        return replace(loaded, notices=(Notice("column_dropped", message), *loaded.notices))

    def matrix(self, choices: Choices, limits: Limits, **more: Any) -> Loaded[Matrix]:
        self._require_rows()
        columns = self.columns
        data = [k for k in range(columns.width) if k not in columns.blank]
        used = choose(columns, choices.columns)[0] if choices.columns else triplets.named(columns)
        numeric = [k for k in data if k not in columns.text]
        if used is None and len(numeric) == self.rows and choices.n is None:
            limits.check_entries(self.rows**2, "The number of entries", dense=True)
            return dense_matrix(
                np.column_stack(list(map(self.load, numeric))), choices, self.format, base=1, **more
            )
        triplets.check_width(used := used or data, columns, choices)
        limits.check_entries(self.rows, "The number of entries")
        parts = list(map(self.load, used))
        for k, part in zip(used, parts, strict=True):
            if k in columns.text and k in used[2:]:
                raise InputError("not_a_number", f"The values, {columns.label(k)}, are no numbers. Convert them.")
            for row in np.flatnonzero(np.equal(part, np.array(None)) if k in columns.text else ~np.isfinite(part))[
                :1
            ]:
                message = f"Row {row + 1:,} (counting from 1), {columns.label(k)}, is missing or not finite."
                raise InputError("missing_value", f"{message} Correct or remove the row.")
        if by_name := bool(columns.text.intersection(used[:2])):
            codes: dict[object, int] = {}
            parts[:2] = (np.array([codes.setdefault(_name(it), len(codes)) for it in part]) for part in parts[:2])
        loaded = triplets.read(
            np.column_stack(parts).astype(np.float64), columns, used, choices, limits, by_name=by_name
        )
        return replace(loaded, input=replace(loaded.input, format=self.format, **more))

    def _require_rows(self) -> None:
        if not self.rows:
            raise InputError("no_points", "The table has no rows. Write one point or entry to a row.")


def _name(value: object) -> object:
    """One end of the links may be stored as numbers, and the other as text."""
    return f"{value:.0f}" if isinstance(value, float) else value

"""Typed arrays, as binary formats store them, made into a matrix or points."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from app.core.interface.result import Notice
from app.errors import InputError
from app.inputs.columns import Columns, check_row_numbers, choose, loaded_points
from app.inputs.dates import in_days
from app.inputs.entries import check_finite, check_size, check_square, mirror_dense, real_part
from app.inputs.labels import is_index
from app.inputs.limits import Limits
from app.inputs.picking import pick
from app.inputs.reading import Choices, Kind, Loaded, Matrix, Points, loaded_matrix
from app.inputs.text import listed, quote

NUMERIC_KINDS = "biufc"
#: Among the kinds of `typed_columns`.
DATES = "dates"


@dataclass(frozen=True)
class Variable:
    """A numeric array of a file that may hold several."""

    shape: tuple[int, ...]
    sparse: bool = False

    @property
    def is_vector(self) -> bool:
        """Flat, or one row or column."""
        return not self.sparse and math.prod(self.shape) in self.shape[:2]

    def __str__(self) -> str:
        return ("×".join(map(str, self.shape)) or "scalar") + (", sparse" if self.sparse else "")


def pick_variable(variables: Mapping[str, Variable], kind: Kind, wanted: str | None, hint: str = "") -> str:
    """The wanted variable, or else the only one that could be this kind of input. Scalars count last."""
    if not variables:
        raise InputError("no_variable", f"The file holds no array of numbers. {hint or 'Save one in it.'}")
    names = [name for name, variable in variables.items() if math.prod(variable.shape) > 1] or list(variables)
    fitting = [name for name in names if _could_be(variables[name], kind)]
    if kind == "matrix" and "Problem.A" in fitting:
        # The SuiteSparse collection keeps other matrices, such as the pattern of explicit zeros, beside it.
        fitting = [name for name in fitting if name == "Problem.A" or not name.startswith("Problem.")]
    if kind == "matrix" and wanted is None and not fitting and len(names) > 1:
        found = listed(f"{quote(name)} ({variables[name]})" for name in names)
        raise InputError(
            "variable_required",
            f"None of the file's variables is a square matrix: {found}. If some list its entries, name the row, "
            "the column and any value in `columns`, after picking any table of them with `variable`.",
            names,
        )
    return pick("variable", wanted, {name: str(variable) for name, variable in variables.items()}, fitting or names)


def _could_be(variable: Variable, kind: Kind) -> bool:
    shape = variable.shape
    return len(shape) == 2 and shape[0] == shape[1] if kind == "matrix" else len(shape) <= 2 and not variable.sparse


def check_shape(variable: Variable, kind: Kind, limits: Limits) -> None:
    """Refuse, before it is read, an array that cannot be this kind of input or is past a limit."""
    shape = variable.shape
    if kind == "matrix":
        check_square(*shape)
        check_size(shape[0], limits)
    elif variable.sparse:
        raise InputError(
            "invalid_points", "The array is sparse. Send it as `matrix`; if its rows are points, save it as full."
        )
    elif len(shape) > 2 or not math.prod(shape):
        raise InputError(
            "invalid_points", f"The array is {variable}. Save the points as n×d, with one point to a row."
        )
    else:
        limits.check("max_n", shape[0] if shape else 1, "The number of points")
    if not variable.sparse:
        limits.check_entries(math.prod(shape), "The number of entries", dense=True)


def dense_matrix(array: NDArray[Any], choices: Choices, format: str, *, base: int, **more: Any) -> Loaded[Matrix]:
    """`base` is what the format's users call the first row."""
    if array.dtype.kind not in NUMERIC_KINDS:
        raise InputError("not_a_number", "The array holds text, dates or records. Save it as real numbers.")
    with np.errstate(over="ignore", invalid="ignore"):
        matrix = np.ascontiguousarray(real_part(array), np.float64)
    check_finite(matrix, base)
    return loaded_matrix(mirror_dense(matrix, choices.triangle, index_base=base), format, array.size, **more)


def array_points(array: NDArray[Any], choices: Choices, limits: Limits, format: str, **more: Any) -> Loaded[Points]:
    """The rows of an array of up to two dimensions, or the records of a structured one."""
    if fields := array.dtype.names:
        records = array.ravel()
        kinds = [kind_of(array.dtype[name]) for name in fields]
        columns = typed_columns(fields, kinds)
        return typed_points(
            columns, lambda used: [in_days(records[fields[k]]) for k in used], choices, limits, format, **more
        )
    if (kind := kind_of(array.dtype)) not in (None, DATES):
        raise InputError("not_a_number", f"The array holds {array.dtype.name} values. Save it as real numbers.")
    table = in_days(array.reshape(-1, 1) if array.ndim < 2 else array)
    rows, width = table.shape
    if choices.columns is None:
        limits.check("max_dimension", width, "The number of columns (each row is one point)")
    columns = typed_columns((), [kind] * width)
    loaded = typed_points(columns, lambda used: [table[:, k] for k in used], choices, limits, format, **more)
    if width <= max(rows, 3) or choices.columns is not None:
        return loaded
    message = (
        f"The array is {rows}×{width}, and was read as {rows} point(s) of {width} coordinates. "
        "If each column is a point, save its transpose."
    )
    return replace(loaded, notices=(*loaded.notices, Notice("wide_array", message)))


def kind_of(dtype: np.dtype[Any]) -> str | None:
    return None if dtype.kind in "biuf" else DATES if dtype.kind == "M" else str(dtype)


def typed_columns(names: Sequence[str], kinds: Sequence[str | None]) -> Columns:
    """`kinds` names the type of each column that does not hold real numbers."""
    return Columns(
        names=tuple(names),
        aligned=bool(names),
        examples=tuple(kind or "numbers" for kind in kinds),
        blank=frozenset(k for k, name in enumerate(names) if is_index(name)),
        text=frozenset(k for k, kind in enumerate(kinds) if kind not in (None, DATES)),
        dated=frozenset(k for k, kind in enumerate(kinds) if kind == DATES),
        whole_first=True,
        typed=True,
    )


def typed_points(
    columns: Columns,
    load: Callable[[list[int]], Sequence[NDArray[Any]]],
    choices: Choices,
    limits: Limits,
    format: str,
    **more: Any,
) -> Loaded[Points]:
    """The chosen columns, which `load` fetches by their numbers. NaN stands for a missing value."""
    used, notices = choose(columns, choices.columns)
    limits.check("max_dimension", len(used), "The number of columns")
    if others := [k for k in used if k in columns.text]:
        found = listed(f"{columns.label(k)} holds {quote(columns.examples[k])}" for k in others)
        raise InputError("not_a_number", f"Coordinates must be real numbers, but {found}. Convert or leave it out.")
    with np.errstate(over="ignore", invalid="ignore"):
        points = np.stack(load(used), axis=1, dtype=np.float64)
    if (bad := np.isinf(points) if choices.drop_incomplete else ~np.isfinite(points)).any():
        row, k = divmod(int(bad.argmax()), len(used))
        place = f"Row {row + 1:,} (counting from 1), {columns.label(used[k])},"
        if np.isnan(points[row, k]):
            raise columns.missing(f"{place} is null or NaN")
        raise InputError("not_finite", f"{place} is {points[row, k]}. Correct or remove the row.")
    if choices.columns is None:
        notices += check_row_numbers(points, columns, used)
    return loaded_points(points, columns, used, format, notices, **more)

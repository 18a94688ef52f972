"""R's .rds and .RData files: data frames, matrices, those of Matrix and spam, and spdep's neighbour lists."""

import os
import re
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from app.core.runtime.resources import require_memory
from app.errors import InputError
from app.inputs.arrays import DATES, Variable, check_shape, dense_matrix, pick_variable, typed_columns
from app.inputs.entries import assemble, expand_pointers
from app.inputs.formats import triplets
from app.inputs.formats.r_objects import RValue, parse
from app.inputs.frames import Frame
from app.inputs.isolation import isolated
from app.inputs.limits import Limits
from app.inputs.reading import Choices, Format, Loaded, Matrix, Points, loaded_matrix
from app.inputs.source import Source
from app.inputs.variables import points_of

Read = TypeVar("Read")

_HINT = "Save a data frame, a matrix, a sparse matrix of Matrix or spam, or spdep's nb or listw."
# The kind of entry; general, symmetric, definite or triangular; and the storage.
_MATRIX_CLASS = re.compile(r"[dln]([gspt])([CRTeyorp])Matrix")
_DEEPEST = 3
_A_DAY = {"Date": 1, "POSIXct": 86400}


def _recognise(source: Source) -> bool:
    return bool(re.match(rb"(RD[AX][23]\n)?(X\n\0\0\0[\x02\x03]|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n)", source.head))


def _in_child(source: Source, read: Callable[[dict[str, RValue]], Read]) -> Read:
    size = os.fstat((file := source.file()).fileno()).st_size
    require_memory(6.0 * size, "Reading the R file", "Save only the object that is needed.")
    return isolated(lambda: read(dict(_usable(parse(file.read()), 0))), "R", size)


def _usable(objects: dict[str, RValue], depth: int) -> Iterator[tuple[str, RValue]]:
    """A member of a list is named by its path, as `model$Q`."""
    for name, value in objects.items():
        if name.startswith("."):
            continue
        if _described(value):
            yield name, value
        elif depth < _DEEPEST:
            inner = {f"{name}${key}" if name else key: member for key, member in value.members.items()}
            yield from _usable(inner, depth + 1)


def _described(value: RValue) -> Variable | None:
    classes = value.classes
    if "data.frame" in classes:
        return Variable((_rows(value), len(value.data)))
    if "listw" in classes or "nb" in classes:
        return Variable((len(value.members.get("neighbours", value).data),) * 2, sparse=True)
    if value.data is None and (shape := value["dimension" if "spam" in classes else "Dim"]) is not None:
        return Variable(tuple(map(int, shape)), sparse=not re.fullmatch("..[eyorp]Matrix", classes[0]))
    if isinstance(value.data, np.ndarray) and not {"factor", "dist"} & set(classes):
        return Variable(value.data.shape if value["dim"] is None else tuple(map(int, value["dim"])))
    return None


def _variables(objects: dict[str, RValue]) -> dict[str, Variable]:
    return {name: variable for name, value in objects.items() if (variable := _described(value))}


def _rows(frame: RValue) -> int:
    """Automatic row names are stored as NA and their number."""
    names = frame["row.names"]
    compact = isinstance(names, np.ndarray) and len(names) == 2 and np.isnan(names[0])
    return int(abs(names[1])) if compact else len(names)


def _column(value: RValue) -> tuple[str | None, Any]:
    """What it holds if not numbers, and its values."""
    classes, data = value.classes, value.data
    if "factor" in classes:
        return "a factor", np.array([None, *value["levels"]], object)[np.nan_to_num(data).astype(np.int64)]
    if not isinstance(data, np.ndarray):
        return "text or a list", np.array([item if isinstance(item, str) else None for item in data or ()], object)
    if "integer64" in classes:
        return None, np.where(data.view(np.int64) == -(2**63), np.nan, data.view(np.int64))
    for name in _A_DAY.keys() & classes:
        return DATES, data / _A_DAY[name]
    return None, data.astype(np.float64, copy=False)


def _frame(value: RValue) -> Frame | None:
    """Of a data frame, or of a matrix with column names. A matrix within a data frame gives several columns."""
    if "data.frame" in value.classes:
        rows, given = _rows(value), list(zip(value["names"], value.data, strict=True))
    elif value["dimnames"] and len(value["dimnames"]) == 2 and value["dimnames"][1].data:
        rows, given = int(value["dim"][0]), [("", value)]
    elif _A_DAY.keys() & value.classes:
        rows, given = len(value.data), [("date", value)]
    else:
        return None
    names, kinds, parts = list[str](), list[str | None](), list[NDArray[Any]]()
    for name, column in given:
        kind, data = _column(column)
        width = 1 if kind or not rows else len(data) // rows
        inner = (column["dimnames"] and column["dimnames"][-1].data) or range(1, width + 1)
        names += (
            [name or ""]
            if width == 1 and name
            else [".".join(filter(None, [name, str(each or f"V{k}")])) for k, each in enumerate(inner, 1)]
        )
        kinds += [kind] * width
        parts += np.split(data, width)
    return Frame("rds", rows, typed_columns(names, kinds), parts.__getitem__)


def _dense(value: RValue) -> NDArray[Any]:
    if value.data is not None:
        return np.reshape(_column(value)[1], -1 if value["dim"] is None else value["dim"], order="F")
    shape, storage = value["Dim"], _storage(value)
    if value["uplo"] is None:
        return np.reshape(value["x"], shape, order="F").astype(np.float64)
    # The other half holds anything, or if it is packed, is not there.
    stored = np.tri(shape[0], dtype=bool) if value["uplo"] == ["L"] else np.tri(shape[0], dtype=bool).T
    array = np.zeros(shape)
    array.T[stored.T] = value["x"] if storage[1] == "p" else value["x"][stored.T.ravel()]
    if value["diag"] == ["U"]:
        np.fill_diagonal(array, 1)
    return array if storage[0] == "t" else np.where(stored, array, array.T)


def _storage(value: RValue) -> tuple[str, str]:
    if not (found := _MATRIX_CLASS.fullmatch(value.classes[0])):
        raise InputError("unsupported_format", f"The R object is a {value.classes[0][:40]!r}. {_HINT}")
    return found[1], found[2]


def _entries(value: RValue, n: int) -> tuple[Any, Any, Any]:
    """Rows and columns from 0, and values."""
    if "listw" in value.classes or "nb" in value.classes:
        # An island's one neighbour is 0.
        lists = [each.data[each.data > 0] - 1 for each in value.members.get("neighbours", value).data]
        rows, weights = np.repeat(np.arange(n), list(map(len, lists))), value.members.get("weights")
        parts = [each.data for each in weights.data if each.data is not None] if weights else [np.ones(len(rows))]
        return rows, np.concatenate(lists), np.concatenate([[], *parts])
    if "spam" in value.classes:
        rows = expand_pointers(value["rowpointers"], n, len(value["entries"]), 1, "`rowpointers`")
        return rows - 1, value["colindices"] - 1, value["entries"]
    rows, columns, data = value["i"], value["j"], value["x"]
    if re.fullmatch(".diMatrix", value.classes[0]):
        return np.arange(n), np.arange(n), np.ones(n) if value["diag"] == ["U"] else data
    if (layout := _storage(value)[1]) != "T":
        expanded = expand_pointers(value["p"], n, len(columns if layout == "R" else rows), 0, "The slot `p`")
        rows, columns = (expanded, columns) if layout == "R" else (rows, expanded)
    data, unit = np.ones(len(rows)) if data is None else data, np.arange(n * (value["diag"] == ["U"]))
    return np.append(rows, unit), np.append(columns, unit), np.append(data, np.ones(len(unit)))


def _matrix(objects: dict[str, RValue], choices: Choices, limits: Limits) -> Loaded[Matrix]:
    variables = _variables(objects)
    for name, value in objects.items():
        frame = _frame(value) if "data.frame" in value.classes else None
        if frame and (choices.columns or triplets.named(frame.columns)):
            variables[name] = Variable((frame.rows, frame.rows), sparse=True)
    name = pick_variable(variables, "matrix", choices.variable, _HINT)
    value, n = objects[name], variables[name].shape[0]
    more: dict[str, Any] = {"variable": name or None}
    if "data.frame" in value.classes and (frame := _frame(value)):
        return frame.matrix(choices, limits, **more)
    for field in ("columns", "n", "index_base"):
        if getattr(choices, field) is not None:
            raise InputError("invalid_request", f"`{field}` goes with a data frame, not a matrix. Leave it out.")
    check_shape(variables[name], "matrix", limits)
    if not variables[name].sparse:
        return dense_matrix(_dense(value), choices, "rds", base=1, **more)
    rows, columns, data = _entries(value, n)
    symmetric = bool(re.match(".[sp].Matrix", value.classes[0]))
    triangle = "either" if symmetric else choices.triangle
    matrix = assemble(n, rows, columns, data, index_base=0, named_from=1, triangle=triangle, limits=limits)
    return loaded_matrix(matrix, "rds", len(data), **more)


def _points(objects: dict[str, RValue], choices: Choices, limits: Limits) -> Loaded[Points]:
    frames = {name: frame for name, value in objects.items() if (frame := _frame(value))}
    return points_of(_variables(objects), lambda name: _dense(objects[name]), choices, limits, "rds", _HINT, frames)


FORMAT = Format(
    "an R data file",
    _recognise,
    lambda source, choices: _in_child(source, lambda objects: _matrix(objects, choices, source.limits)),
    lambda source, choices: _in_child(source, lambda objects: _points(objects, choices, source.limits)),
    frozenset({"variable", "columns", "n", "index_base"}),
)

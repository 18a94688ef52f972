"""R's .rds and .RData files: data frames, matrices, those of Matrix and spam, and spdep's neighbour lists."""

import os
import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from app.core.runtime.resources import require_memory
from app.errors import InputError
from app.inputs.arrays import Variable, check_shape, dense_matrix, pick_variable
from app.inputs.entries import assemble, expand_pointers
from app.inputs.formats import triplets
from app.inputs.formats.r_objects import RValue, parse
from app.inputs.formats.r_tables import as_data_frame, column_of, frame_of, table_shape
from app.inputs.frames import Frame
from app.inputs.isolation import isolated
from app.inputs.limits import Limits
from app.inputs.loose_entries import loose_entries, refuse_table_fields
from app.inputs.reading import ENTRY_FIELDS, Choices, Format, Loaded, Matrix, Points, loaded_matrix
from app.inputs.source import Source
from app.inputs.variables import points_of

Read = TypeVar("Read")

_HINT = "Save a data frame, a matrix, a sparse matrix of Matrix or spam, or spdep's nb or listw."
# The kind of entry; general, symmetric, definite or triangular; and the storage.
_MATRIX_CLASS = re.compile(r"[dln]([gspt])([CRTeyorp])Matrix")
_DEEPEST = 3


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
        if _described(value := as_data_frame(value)):
            yield name, value
        elif depth < _DEEPEST:
            inner = {f"{name}${key}" if name else key: member for key, member in value.members.items()}
            yield from _usable(inner, depth + 1)


def _described(value: RValue) -> Variable | None:
    classes = value.classes
    if shape := table_shape(value):
        return Variable(shape)
    if "listw" in classes or "nb" in classes:
        return Variable((len(value.members.get("neighbours", value).data),) * 2, sparse=True)
    if value.data is None and (sizes := value["dimension" if "spam" in classes else "Dim"]) is not None:
        return Variable(tuple(map(int, sizes)), sparse=not re.fullmatch("..[eyorp]Matrix", classes[0]))
    if isinstance(value.data, np.ndarray) and not {"factor", "dist"} & set(classes):
        return Variable(value.data.shape if value["dim"] is None else tuple(map(int, value["dim"])))
    return None


def _variables(objects: dict[str, RValue]) -> dict[str, Variable]:
    return {name: variable for name, value in objects.items() if (variable := _described(value))}


def _dense(value: RValue) -> NDArray[Any]:
    if value.data is not None:
        return np.reshape(column_of(value)[1], -1 if value["dim"] is None else value["dim"], order="F")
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


def _loaded(objects: dict[str, RValue], name: str) -> NDArray[Any]:
    return _dense(objects[name])


def _matrix(objects: dict[str, RValue], choices: Choices, limits: Limits) -> Loaded[Matrix]:
    variables, tables = _variables(objects), dict[str, Frame]()
    for name, value in objects.items():
        # A square matrix is no table, whatever its units are called.
        is_table = "data.frame" in value.classes or len(set(variables[name].shape)) > 1
        if is_table and (frame := frame_of(value)):
            tables[name] = frame
            if choices.columns or triplets.named(frame.columns):
                variables[name] = Variable((frame.rows, frame.rows), sparse=True)
    tabled = choices.variable in tables if choices.variable else any(variables[name].sparse for name in tables)
    others = {name: variable for name, variable in variables.items() if name not in tables}
    if (
        others
        and not tabled
        and (listed := loose_entries(others, partial(_loaded, objects), choices, limits, "rds"))
    ):
        return listed
    name = pick_variable(variables, "matrix", choices.variable, _HINT)
    value, n = objects[name], variables[name].shape[0]
    more: dict[str, Any] = {"variable": name or None}
    if name in tables:
        return tables[name].matrix(choices, limits, **more)
    refuse_table_fields(choices)
    check_shape(variables[name], "matrix", limits)
    if not variables[name].sparse:
        return dense_matrix(_dense(value), choices, "rds", base=1, **more)
    rows, columns, data = _entries(value, n)
    symmetric = bool(re.match(".[sp].Matrix", value.classes[0]))
    triangle = "either" if symmetric else choices.triangle
    matrix = assemble(n, rows, columns, data, index_base=0, named_from=1, triangle=triangle, limits=limits)
    if re.match("[nl]..Matrix", value.classes[0]):
        # Repeated entries are joined by "or".
        matrix.data[:] = matrix.data != 0
    return loaded_matrix(matrix, "rds", len(data), **more)


def _points(objects: dict[str, RValue], choices: Choices, limits: Limits) -> Loaded[Points]:
    frames = {name: frame for name, value in objects.items() if (frame := frame_of(value))}
    return points_of(_variables(objects), partial(_loaded, objects), choices, limits, "rds", _HINT, frames)


FORMAT = Format(
    "an R data file",
    _recognise,
    lambda source, choices: _in_child(source, lambda objects: _matrix(objects, choices, source.limits)),
    lambda source, choices: _in_child(source, lambda objects: _points(objects, choices, source.limits)),
    frozenset({"variable", *ENTRY_FIELDS}),
)

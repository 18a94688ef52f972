"""MATLAB's .mat files, versions 5 to 7.3. A variable inside a struct is named by its path, as `Problem.A`."""

import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from numpy.typing import NDArray

from app.inputs.arrays import check_shape, dense_matrix, pick_variable
from app.inputs.entries import assemble, expand_pointers, real_part
from app.inputs.formats import matlab_hdf5, matlab_v5
from app.inputs.formats.matlab_values import Compressed, Contents, Value
from app.inputs.isolation import isolated
from app.inputs.loose_entries import loose_entries, refuse_table_fields
from app.inputs.reading import ENTRY_FIELDS, Choices, Format, Loaded, Matrix, Points, loaded_matrix
from app.inputs.source import Source
from app.inputs.variables import points_of

Read = TypeVar("Read")

_V5, _HDF5 = (b"\x00\x01IM", b"\x01\x00MI"), (b"\x00\x02IM", b"\x02\x00MI")
_HINT = "Cells, tables and other objects are not read: convert with cell2mat or table2array, and save again."


def _recognise(source: Source) -> bool:
    """The header's text is free, and other programs write their own. Its last four bytes are fixed."""
    return source.head[124:128] in _V5 + _HDF5


def _in_child(source: Source, wanted: str | None, read: Callable[[Contents], Read]) -> Read:
    file = source.file()
    contents = matlab_hdf5.contents if source.head[124:128] in _HDF5 else matlab_v5.contents
    return isolated(lambda: read(contents(file, wanted, source.limits)), "MATLAB", os.fstat(file.fileno()).st_size)


def _full(found: Contents, name: str) -> NDArray[Any]:
    value = found[name][1]()
    assert not isinstance(value, Compressed)
    return value


def _read_matrix(source: Source, choices: Choices) -> Loaded[Matrix]:
    def read(found: Contents) -> Loaded[Matrix] | tuple[str, Value]:
        variables = {name: it for name, (it, _) in found.items()}
        if listed := loose_entries(variables, partial(_full, found), choices, source.limits, "mat"):
            return listed
        refuse_table_fields(choices)
        name = pick_variable(variables, "matrix", choices.variable, _HINT)
        check_shape(variables[name], "matrix", source.limits)
        return name, found[name][1]()

    if isinstance(outcome := _in_child(source, choices.variable, read), Loaded):
        return outcome
    name, value = outcome
    if not isinstance(value, Compressed):
        return dense_matrix(value, choices, "mat", base=1, variable=name)
    # MATLAB may keep room for more entries than it uses.
    count = min(len(value.rows), max(0, int(value.starts[-1]))) if len(value.starts) else 0
    columns = expand_pointers(value.starts, value.n, count, 0, "The list of column starts")
    entries = value.rows[:count], columns, real_part(value.data[:count])
    matrix = assemble(
        value.n, *entries, index_base=0, named_from=1, triangle=choices.triangle, limits=source.limits
    )
    return loaded_matrix(matrix, "mat", count, variable=name)


def _read_points(source: Source, choices: Choices) -> Loaded[Points]:
    def read(found: Contents) -> Loaded[Points]:
        # MATLAB has no flat arrays, and makes its ranges as rows.
        flat = {name for name, (it, _) in found.items() if len(it.shape) == 2 and it.shape[0] == 1}
        variables = {
            name: replace(it, shape=it.shape[:: -1 if name in flat else 1]) for name, (it, _) in found.items()
        }

        def load(name: str) -> NDArray[Any]:
            return _full(found, name).T if name in flat else _full(found, name)

        return points_of(variables, load, choices, source.limits, "mat", _HINT)

    return _in_child(source, choices.variable, read)


FORMAT = Format(
    "a MATLAB .mat file", _recognise, _read_matrix, _read_points, frozenset({"variable", *ENTRY_FIELDS})
)

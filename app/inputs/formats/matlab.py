"""MATLAB's .mat files, versions 5 to 7.3. A variable inside a struct is named by its path, as `Problem.A`."""

import os

from app.inputs.arrays import Variable, array_points, check_shape, dense_matrix, pick_variable
from app.inputs.entries import assemble, expand_pointers, real_part
from app.inputs.formats import matlab_hdf5, matlab_v5
from app.inputs.formats.matlab_values import Compressed, Value
from app.inputs.isolation import isolated
from app.inputs.reading import Choices, Format, Kind, Loaded, Matrix, Points, loaded_matrix
from app.inputs.source import Source

_V5, _HDF5 = (b"\x00\x01IM", b"\x01\x00MI"), (b"\x00\x02IM", b"\x02\x00MI")
_HINT = "Cells, tables and other objects are not read: convert with cell2mat or table2array, and save again."


def _recognise(source: Source) -> bool:
    """The header's text is free, and other programs write their own. Its last four bytes are fixed."""
    return source.head[124:128] in _V5 + _HDF5


def _load(source: Source, choices: Choices, kind: Kind) -> tuple[str, Value]:
    file, limits = source.file(), source.limits
    contents = matlab_hdf5.contents if source.head[124:128] in _HDF5 else matlab_v5.contents

    def read() -> tuple[str, Value]:
        found = contents(file, choices.variable, limits)
        name = pick_variable(
            {name: variable for name, (variable, _) in found.items()}, kind, choices.variable, _HINT
        )
        variable, load = found[name]
        if kind == "points" and len(variable.shape) == 2 and variable.shape[0] == 1:
            variable = Variable(variable.shape[::-1], variable.sparse)
        check_shape(variable, kind, limits)
        return name, load()

    return isolated(read, "MATLAB", os.fstat(file.fileno()).st_size)


def _read_matrix(source: Source, choices: Choices) -> Loaded[Matrix]:
    name, value = _load(source, choices, "matrix")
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
    name, value = _load(source, choices, "points")
    assert not isinstance(value, Compressed)
    # MATLAB has no flat arrays, and makes its ranges as rows.
    flat = value.ndim == 2 and len(value) == 1
    return array_points(value.T if flat else value, choices, source.limits, "mat", variable=name)


FORMAT = Format("a MATLAB .mat file", _recognise, _read_matrix, _read_points, frozenset({"variable"}))

""".mat files of versions 5 to 7, through SciPy."""

import struct
import zlib
from functools import partial
from typing import IO, Any

import numpy as np
from scipy import sparse
from scipy.io import loadmat, whosmat

from app.core.runtime.resources import require_memory
from app.errors import InputError
from app.inputs.arrays import NUMERIC_KINDS, Variable
from app.inputs.formats.matlab_values import DEEPEST, NUMERIC_CLASSES, Compressed, Contents, Value
from app.inputs.limits import Limits

_HEADER_BYTES, _COMPRESSED = 128, 15


def contents(file: IO[bytes], wanted: str | None, limits: Limits) -> Contents:
    """Bare variables are listed from their headers. A struct has to be read to be looked into."""
    size = _unpacked_size(file)
    limits.check("max_unpacked_bytes", size, "The unpacked size of the MATLAB file")
    require_memory(2.0 * size, "Reading the MATLAB file", "Save only the variable that is needed.")

    def read(name: str) -> Any:
        return loadmat(file, variable_names=[name], spmatrix=False)[name]

    def load(name: str) -> Value:
        return _value(read(name))

    found: Contents = {}
    try:
        listing = whosmat(file)
    except TypeError:
        # SciPy cannot list a file that holds a table, a string or another object, but can read it.
        for name, value in loadmat(file, spmatrix=False).items():
            _collect(name, value, found)
        return found
    for name, shape, kind in listing:
        if kind == "struct":
            if wanted is None or wanted.partition(".")[0].casefold() == name.casefold():
                _collect(name, read(name), found)
        elif kind == "logical":
            # Its header does not say whether it is sparse.
            _collect(name, read(name), found)
        elif (kind == "sparse" or kind in NUMERIC_CLASSES) and not name.startswith("__"):
            found[name] = Variable(tuple(shape), kind == "sparse"), partial(load, name)
    return found if found or wanted is None else contents(file, None, limits)


def _unpacked_size(file: IO[bytes]) -> int:
    """The sum of what the variables declare. SciPy would unpack each without a limit."""
    end, total = file.seek(0, 2), 0
    file.seek(_HEADER_BYTES - 2)
    tag = struct.Struct("<II" if file.read(2) == b"IM" else ">II")
    while (start := file.tell()) + tag.size <= end:
        kind, size = tag.unpack(file.read(tag.size))
        if start + tag.size + size > end or not size:
            raise InputError("truncated_file", "The MATLAB file ends within a variable. Save or download it again.")
        total += tag.unpack(zlib.decompressobj().decompress(file.read(1024), 8))[1] if kind == _COMPRESSED else size
        file.seek(start + tag.size + size)
    return total


def _collect(name: str, value: Any, found: Contents) -> None:
    if name.startswith("__"):
        return
    if sparse.issparse(value) or (type(value) is np.ndarray and value.dtype.kind in NUMERIC_KINDS):
        found[name] = Variable(value.shape, sparse.issparse(value)), partial(_value, value)
    elif type(value) is np.ndarray and value.dtype.names and value.size == 1 and name.count(".") < DEEPEST:
        for field in value.dtype.names:
            _collect(f"{name}.{field}", value[field].item(), found)


def _value(value: Any) -> Value:
    if sparse.issparse(value):
        return Compressed(value.shape[0], value.indptr, value.indices, value.data)
    if type(value) is not np.ndarray:
        # SciPy puts its complaint in the variable's place.
        raise ValueError(value)
    return value

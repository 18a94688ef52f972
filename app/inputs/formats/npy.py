"""NumPy's .npy files. The header is checked before anything is allocated, and nothing is ever unpickled."""

import math
import warnings
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.lib import format as npy_format
from numpy.typing import NDArray

from app.core.runtime.resources import require_memory
from app.errors import InputError
from app.inputs.arrays import Variable, array_points, check_shape, dense_matrix
from app.inputs.loose_entries import loose_entries, refuse_table_fields
from app.inputs.reading import ENTRY_FIELDS, Choices, Format, Loaded, Matrix, Points
from app.inputs.source import Source, Stream

_CHUNK_BYTES = 2**22


def describe(source: Source) -> tuple[tuple[int, ...], np.dtype[Any]]:
    """The shape and type that the header declares."""
    with source.open() as stream:
        shape, _, dtype = _header(stream)
    return shape, dtype


def load(source: Source) -> NDArray[Any]:
    with source.open() as stream:
        shape, by_columns, dtype = _header(stream)
        if dtype.hasobject:
            raise InputError(
                "unsupported_format",
                "The .npy file holds pickled Python objects, which are never loaded. Save an array of numbers, "
                "as with X.astype(float); for a sparse matrix, use scipy.sparse.save_npz.",
            )
        size = math.prod(shape) * dtype.itemsize
        source.limits.check("max_unpacked_bytes", size, "The declared size of the array in bytes")
        require_memory(size, "Reading the array", "Send a smaller one, or allow the service more memory.")
        # Memory follows the file, not its claims.
        data = bytearray()
        while len(data) <= size and (chunk := stream.read(_CHUNK_BYTES)):
            data += chunk
    if len(data) < size:
        raise InputError(
            "truncated_file",
            f"The .npy header calls for {size:,} bytes, but the file holds {len(data):,}. Save it again.",
        )
    if len(data) > size:
        raise InputError(
            "corrupt_file",
            "The .npy file goes on after its array, as when numpy.save is called twice on one file. "
            "Save one array to a file.",
        )
    try:
        return np.ndarray(shape, dtype, data, order="F" if by_columns else "C")
    except ValueError:
        raise _bad_header() from None


def _header(stream: Stream) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    try:
        with warnings.catch_warnings(action="ignore"):
            major, _ = npy_format.read_magic(stream)
            # Version 3 differs from 2 only in the encoding of field names.
            read = npy_format.read_array_header_1_0 if major == 1 else npy_format.read_array_header_2_0
            shape, by_columns, dtype = read(_Bounded(stream), max_header_size=2**16)
            if major == 3 and dtype.names:
                dtype.names = tuple(name.encode("latin-1").decode() for name in dtype.names)
    except (IndexError, KeyError, OverflowError, RecursionError, SyntaxError, TokenError, TypeError, ValueError):
        raise _bad_header() from None
    if major not in (1, 2, 3) or min(shape, default=0) < 0 or dtype.subdtype:
        raise _bad_header()
    return tuple(map(int, shape)), by_columns, dtype


class _Bounded:
    """NumPy reads as long a header as the file declares, and only then checks its length."""

    def __init__(self, stream: Stream) -> None:
        self._stream = stream

    def read(self, size: int = -1, /) -> bytes:
        if size > 2**16:
            raise ValueError(size)
        return self._stream.read(size)


def _bad_header() -> InputError:
    return InputError("corrupt_file", "The header of the .npy file is damaged. Save it again with numpy.save.")


def read_matrix(source: Source, choices: Choices, format: str = "npy", **more: Any) -> Loaded[Matrix]:
    refuse_table_fields(choices)
    shape, dtype = describe(source)
    if not dtype.hasobject:
        check_shape(Variable(shape), "matrix", source.limits)
    return dense_matrix(load(source), choices, format, base=0, **more)


def _read_matrix(source: Source, choices: Choices) -> Loaded[Matrix]:
    variables = {"": Variable(describe(source)[0])}
    listed = loose_entries(variables, lambda _: load(source), choices, source.limits, "npy")
    return listed or read_matrix(source, choices)


def _read_points(source: Source, choices: Choices) -> Loaded[Points]:
    check_shape(Variable(describe(source)[0]), "points", source.limits)
    return array_points(load(source), choices, source.limits, "npy")


FORMAT = Format(
    "a NumPy .npy file",
    lambda source: source.head.startswith(b"\x93NUMPY"),
    _read_matrix,
    _read_points,
    frozenset(ENTRY_FIELDS),
)

"""Read an uploaded file, whose format is told by its content and never by its name."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from app.core.result import Notice
from app.errors import InputError
from app.inputs import matrix_market, table
from app.inputs.entries import Triangle
from app.inputs.foreign import refuse_foreign
from app.inputs.limits import Limits
from app.inputs.source import Source
from app.inputs.text import quote, text_head

# A format is a test of the file's first bytes, and a reader. These are tried before the refusals by name.
_MATRIX_FORMATS = [
    (matrix_market.recognise, matrix_market.read),
]
_POINT_FORMATS = [
    (table.recognise, table.read),
]


def read_matrix(path: Path, *, triangle: Triangle | None, limits: Limits) -> sparse.csr_array | NDArray[np.float64]:
    """A finite square matrix, sparse or dense as it was stored. Its symmetry is not checked."""
    source = _open(path, limits)
    for recognise, read in _MATRIX_FORMATS:
        if recognise(source):
            return read(source, triangle)
    refuse_foreign(source, "matrix")
    raise InputError(
        "unsupported_format",
        f"The file begins {quote(text_head(source).lstrip())}, not with a Matrix Market banner such as "
        "'%%MatrixMarket matrix coordinate real symmetric'. Write it with scipy.io.mmwrite or R's "
        "Matrix::writeMM. If it is a table of points, send it as `points`, with a `kernel`.",
    )


def read_points(
    path: Path, *, columns: Sequence[str | int] | None, limits: Limits
) -> tuple[NDArray[np.float64], list[Notice]]:
    """n×d finite points, and a notice for each judgement made. `columns` are names, or numbers from 0."""
    source = _open(path, limits)
    for recognise, read in _POINT_FORMATS:
        if recognise(source):
            return read(source, columns)
    refuse_foreign(source, "points")
    raise InputError(
        "unsupported_format",
        "The file is binary, in a format that is not recognised. Save the points as CSV, one to a line.",
    )


def _open(path: Path, limits: Limits) -> Source:
    source = Source(path, limits)
    if len(source.head) < 1024 and not text_head(source).strip():
        raise InputError("empty_file", "The file is empty. Check the export; with curl, put @ before its name.")
    return source

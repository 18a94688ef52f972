"""Formats that are recognised only to say what they are, and how to export from them."""

import re
from typing import Any, NoReturn

from app.errors import InputError
from app.inputs.reading import Kind
from app.inputs.source import Source
from app.inputs.text import text_head

_UNPACK = ("Unpack it and send the one file inside, plain or in gzip, bzip2 or zip.",) * 2
_FROM_PYTHON = ("save it with scipy.sparse.save_npz or numpy.save.", "save it with numpy.save.")

# The pattern of the first bytes, the name, and the advice for a matrix and for points. The first match wins.
_BINARY: tuple[tuple[Any, ...], ...] = (
    (rb"PK(\x03\x04|\x05\x06)|.{257}ustar(\0|  \0)|\x1f\x8b|BZh[1-9]1AY&SY", "packed in too many layers", *_UNPACK),
    (rb"\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a", "an xz, zstd, 7z or RAR archive", *_UNPACK),
    (rb"MATLAB \d\.\d MAT-file", "a MATLAB file with a damaged header", *("Save or download it again.",) * 2),
    (rb"Octave-1-", "in Octave's own format", *("Save it with save -v7.",) * 2),
    (
        rb"\x89HDF|HDF5-based Julia",
        "an HDF5 or JLD2 file that is not MATLAB's",
        "Write it as Matrix Market, as with MatrixMarket.mmwrite in Julia or scipy.io.mmwrite.",
        "Write it as CSV, with one point to a line.",
    ),
    (rb"ARROW1|FEA1\0", "an Arrow or Feather file", "Write it as Matrix Market.", "Write it as Parquet or CSV."),
    (
        rb"RD[AX][23]\n|X\n\0\0\0",
        "an R data file",
        "In R, use Matrix::writeMM(H, 'H.mtx').",
        "In R, use write.csv(X, 'points.csv', row.names = FALSE).",
    ),
    (rb"\x80[\x02-\x05]", "a Python pickle", *(f"Load it and {advice}" for advice in _FROM_PYTHON)),
)
_TEXT = (
    (
        r'\s*(\{\s*"|\[\s*[\[{]|\[\s*-?\d[\d.e+-]*\s*,)',
        "JSON",
        *("Send the data in the JSON body of POST /v1/logdet.",) * 2,
    ),
    (
        r"\s*<(!doctype|html|\?xml)",
        "an HTML or XML page",
        *("If it was downloaded, fetch the data file itself.",) * 2,
    ),
    (r"version https://git-lfs", "a Git LFS pointer", *("Fetch the data file itself, with git lfs pull.",) * 2),
    (
        r"(#.*\s+){1,3}# type: (sparse|\w*\s?(struct|cell|range)|diagonal)",
        "in Octave's own format",
        *("Save it with save -v7.",) * 2,
    ),
)
_READABLE = {
    "matrix": "Matrix Market, .npz, .npy, .mat (v5 to v7.3), Harwell-Boeing, GAL, GWT or triplet text",
    "points": "CSV or another delimited table, .npy, .npz, .mat (v5 to v7.3), a workbook or Parquet",
}


def identify(source: Source) -> tuple[str, ...] | None:
    """The name of the file's format if it is one of these, and the advice for a matrix and for points."""
    text = text_head(source)
    known = [entry[1:] for entry in _BINARY if re.match(entry[0], source.head, re.DOTALL)]
    known += [entry[1:] for entry in _TEXT if re.match(entry[0], text, re.IGNORECASE)]
    return known[0] if known else None


def refuse_unread(source: Source, kind: Kind) -> NoReturn:
    name, *advice = identify(source) or ("binary, in a format that is not recognised", *("Save it as one.",) * 2)
    raise InputError(
        "unsupported_format",
        f"The file is {name}, but `{kind}` must be {_READABLE[kind]}. {advice[kind == 'points']}",
    )

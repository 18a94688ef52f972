"""Formats that are recognised only to say what they are, and how to export from them."""

import re
from typing import Literal

from app.errors import InputError
from app.inputs.source import Source
from app.inputs.text import text_head

Kind = Literal["matrix", "points"]

_UNPACK = "Unpack it and send the one file inside, plain or in gzip or bzip2."
_MMWRITE = "write it with scipy.io.mmwrite('H.mtx', H)"
_SAVETXT = "write it with numpy.savetxt('points.csv', X, delimiter=',')"
_SHEET = ("Save the sheet as CSV, load that and " + _MMWRITE + ".", "Save the sheet as CSV.")

# The pattern of the first bytes, the name, and the advice for a matrix and for points. The first match wins.
_BINARY = (
    (
        rb"MATLAB \d\.\d MAT-file",
        "a MATLAB .mat file",
        f"Use mmwrite in MATLAB, or load it in Python (scipy.io.loadmat; h5py for v7.3) and {_MMWRITE}.",
        "In MATLAB, use writematrix(X, 'points.csv').",
    ),
    (
        rb"\x93NUMPY",
        "a NumPy .npy file",
        f"Load it with numpy.load and {_MMWRITE}.",
        f"Load it with numpy.load and {_SAVETXT}.",
    ),
    (
        rb"PK\x03\x04.{26}[ -~]{1,200}?\.npy",
        "a NumPy or SciPy .npz file",
        f"Load it with scipy.sparse.load_npz or numpy.load and {_MMWRITE}.",
        f"Load it with numpy.load and {_SAVETXT}.",
    ),
    (rb"PK\x03\x04.*?xl/(workbook|worksheets|_rels|styles)", "an Excel .xlsx workbook", *_SHEET),
    (rb"PK\x03\x04.*?opendocument\.spreadsheet", "an OpenDocument spreadsheet", *_SHEET),
    (rb"\xd0\xcf\x11\xe0", "an Excel .xls workbook or another Office file", *_SHEET),
    (rb"PK(\x03\x04|\x05\x06)", "a zip archive", _UNPACK, _UNPACK),
    (rb".{257}ustar(\0|  \0)", "a tar archive", _UNPACK, _UNPACK),
    (rb"\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a", "an xz, zstd, 7z or RAR archive", _UNPACK, _UNPACK),
    (rb"\x1f\x8b|BZh[1-9]1AY&SY", "compressed twice", _UNPACK, _UNPACK),
    (
        rb"PAR1[\0-\x08\x0e-\x1f]",
        "a Parquet file",
        f"Load it with pandas.read_parquet and {_MMWRITE}.",
        "Use pandas.read_parquet(file).to_csv('points.csv', index=False).",
    ),
    (rb"\x89HDF", "an HDF5 file", f"Load it with h5py and {_MMWRITE}.", f"Load it with h5py and {_SAVETXT}."),
    (
        rb"RD[AX][23]\n|X\n\0\0\0",
        "an R data file",
        "In R, use Matrix::writeMM(H, 'H.mtx').",
        "In R, use write.csv(X, 'points.csv', row.names = FALSE).",
    ),
    (rb"\x80[\x02-\x05]", "a Python pickle", f"Load it and {_MMWRITE}.", f"Load it and {_SAVETXT}."),
)
_AS_MATRIX = "Send it as `matrix`, or send the points as a CSV table."
_AS_BODY = "Send the data in the JSON body of POST /v1/logdet."
_FETCH = "If it was downloaded, fetch the data file itself."
_TEXT = (
    (r"\s*%+\s*matrix\s?market", "a Matrix Market file", "", _AS_MATRIX),
    (
        r"[^\r\n]*[\r\n]+[ \d]+[\r\n]+[rcpiq][suhzr][ae]( +\d+){3,4} *[\r\n]+ *\(",
        "a Harwell-Boeing or Rutherford-Boeing file",
        "Convert it in R with Matrix::writeMM(Matrix::readHB(file), 'H.mtx'), or download the Matrix "
        "Market form, which the SuiteSparse collection also serves.",
        "It holds a matrix: convert it to Matrix Market and send it as `matrix`.",
    ),
    (r'\s*(\{\s*"|\[\s*[\[{]|\[\s*-?\d[\d.e+-]*\s*,)', "JSON", _AS_BODY, _AS_BODY),
    (r"\s*<(!doctype|html|\?xml)", "an HTML or XML page", _FETCH, _FETCH),
    (r"version https://git-lfs", "a Git LFS pointer", _FETCH, _FETCH),
)
_READABLE = {"matrix": "Matrix Market", "points": "a delimited table such as CSV"}


def identify(source: Source) -> tuple[str, str, str] | None:
    """The name of the file's format if it is one of these, and the advice for a matrix and for points."""
    text = text_head(source)
    known = [entry[1:] for entry in _BINARY if re.match(entry[0], source.head, re.DOTALL)]
    known += [entry[1:] for entry in _TEXT if re.match(entry[0], text, re.IGNORECASE)]
    return known[0] if known else None


def refuse_foreign(source: Source, kind: Kind) -> None:
    """Raise if the file is of a known format that is not read as this kind of input."""
    if known := identify(source):
        name, for_matrix, for_points = known
        advice = for_matrix if kind == "matrix" else for_points
        raise InputError(
            "unsupported_format", f"The file is {name}, but `{kind}` must be {_READABLE[kind]}. {advice}"
        )

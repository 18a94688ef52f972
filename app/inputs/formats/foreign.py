"""Formats that are recognised only to say what they are, and how to export from them."""

import re
from typing import Any, NoReturn

import numpy as np

from app.errors import InputError
from app.inputs.reading import Kind
from app.inputs.source import Source
from app.inputs.text import text_head

_UNPACK = ("Unpack it and send the one file inside, plain or in gzip, bzip2 or zip.",) * 2
_FROM_PYTHON = ("save it with scipy.sparse.save_npz or numpy.save.", "save it with numpy.save.")
FROM_A_GIS = "Export the points as CSV or GeoJSON, as with ogr2ogr or sf::st_write; and weights as GAL or GWT."
_AS_GAL = "Convert it to GAL or GWT, as with libpysal.io.open or spdep::write.nb.gal."

# The pattern of the first bytes, the name, and the advice for a matrix and for points. The first match wins.
_BINARY: tuple[tuple[Any, ...], ...] = (
    (rb"PK(\x03\x04|\x05\x06)|.{257}ustar(\0|  \0)|\x1f\x8b|BZh[1-9]1AY&SY", "packed in too many layers", *_UNPACK),
    (rb"\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a", "a zstd, 7z, RAR or damaged xz archive", *_UNPACK),
    (rb"\0\0\x27\x0a\0{20}", "a shapefile", FROM_A_GIS, FROM_A_GIS),
    (rb"SQLite format 3\0", "a GeoPackage or another SQLite database", FROM_A_GIS, FROM_A_GIS),
    (
        rb"\x03.[\x01-\x0c][\x01-\x1f].{8}\0\0",
        "a dBASE table, as of a shapefile or ArcGIS weights",
        _AS_GAL,
        FROM_A_GIS,
    ),
    (
        rb"VERSION@[\d.]+;UNIQUEID@|\w+;[ -~]{1,200}\n.{1,7}\0\0",
        "an ArcGIS .swm file of weights",
        _AS_GAL,
        FROM_A_GIS,
    ),
    (rb"CDF[\x01\x02\x05]", "a NetCDF file", *("Export a table, as with xarray's to_dataframe and to_csv.",) * 2),
    (
        rb"<stata_dta>|[\x6e-\x73][\x01\x02]\x01\0",
        "a Stata file",
        "In Stata, list the links as from, to and weight, and use export delimited.",
        "In Stata, use export delimited.",
    ),
    (rb"MATLAB \d\.\d MAT-file", "a MATLAB file with a damaged header", *("Save or download it again.",) * 2),
    (rb"Octave-1-", "in Octave's own format", *("Save it with save -v7.",) * 2),
    (
        rb"\x89HDF|HDF5-based Julia",
        "an HDF5, NetCDF-4 or JLD2 file that is not MATLAB's",
        "Write it as Matrix Market, as with MatrixMarket.mmwrite in Julia or scipy.io.mmwrite.",
        "Write it as CSV, with one point to a line.",
    ),
    (rb"ARROW1|FEA1\0", "an Arrow or Feather file", "Write it as Matrix Market.", "Write it as Parquet or CSV."),
    (
        rb"RD[AX][23]\n|X\n\0\0\0",
        "an R data file of a version that is not read",
        *("In R, save it again with saveRDS.",) * 2,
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
    (r"\s*list\s*\(.*\b(num|adj)\s*=\s*c\s*\(", "a GeoBUGS adjacency list", _AS_GAL, _AS_GAL),
    (r"version https://git-lfs", "a Git LFS pointer", *("Fetch the data file itself, with git lfs pull.",) * 2),
    (
        r"(#[^\n]*\s+){1,3}# type: (sparse|\w*\s?(struct|cell|range)|diagonal)",
        "in Octave's own format",
        *("Save it with save -v7.",) * 2,
    ),
)
_READABLE = {
    "matrix": "Matrix Market, .npz, .npy, .mat (v5 to v7.3), an R file, Harwell-Boeing, GAL, GWT or triplet text",
    "points": "a table such as CSV, .npy, .npz, .mat (v5 to v7.3), an R file, a workbook, Parquet or GeoJSON",
}


def identify(source: Source) -> tuple[str, ...] | None:
    """The name of the file's format if it is one of these, and the advice for a matrix and for points."""
    text = text_head(source)
    known = [entry[1:] for entry in _BINARY if re.match(entry[0], source.head, re.DOTALL)]
    known += [entry[1:] for entry in _TEXT if re.match(entry[0], text, re.IGNORECASE | re.DOTALL)]
    return known[0] if known else None


def _raw_floats(head: bytes) -> tuple[str, ...] | None:
    sizes = np.frombuffer(head[: len(head) // 4 * 4], "<u4") & 0x7FFFFFFF
    # A relationship matrix begins with a diagonal entry near 1, and has none far above that.
    if len(sizes) > 2 and sizes[:1].view("<f4")[0] > 0.1 and (sizes < np.float32(100).view("<u4")).all():
        advice = "Read it with numpy.fromfile, unpack the triangle, and save the matrix with numpy.save."
        return "bare float32 numbers, such as GCTA's .grm.bin", advice, advice
    return None


def refuse_unread(source: Source, kind: Kind) -> NoReturn:
    name, *advice = (
        identify(source)
        or _raw_floats(source.head)
        or ("binary, in a format that is not recognised", *("Save it as one.",) * 2)
    )
    raise InputError(
        "unsupported_format",
        f"The file is {name}, but `{kind}` must be {_READABLE[kind]}. {advice[kind == 'points']}",
    )

"""Read an uploaded file, whose format is told by its content and never by its name."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from app.errors import InputError
from app.inputs.formats import (
    delimited,
    geojson,
    harwell_boeing,
    matlab,
    matrix_market,
    neighbours,
    npy,
    npz,
    parquet,
    r_data,
    workbook,
)
from app.inputs.formats.foreign import refuse_unread
from app.inputs.limits import Limits
from app.inputs.packing import peel
from app.inputs.reading import Choices, Data, Format, Kind, Loaded, Matrix, Points
from app.inputs.source import Source
from app.inputs.text import text_head

# Delimited text has no signature, so it comes last.
_FORMATS = [
    module.FORMAT
    for module in (
        npy,
        npz,
        matlab,
        r_data,
        workbook,
        parquet,
        geojson,
        matrix_market,
        harwell_boeing,
        neighbours,
        delimited,
    )
]
_MOST_LAYERS = 3
_MEANING = {
    "member": "picks a file of a zip or tar archive",
    "variable": "picks an array of a .mat, .npz or R file",
    "sheet": "picks a sheet of a workbook",
    "columns": "goes with `points`, or picks the row, column and value from a table",
    "n": "gives the size of a matrix in triplet text",
    "index_base": "says how triplet text counts",
}
_SEND_AS = {"matrix": "Send it as `points`, with a `kernel`.", "points": "Send it as `matrix`, with no `kernel`."}


def read_matrix(path: Path, choices: Choices, limits: Limits) -> Loaded[Matrix]:
    """A finite square matrix, sparse or dense as it was stored. Its symmetry is not checked."""
    loaded = _read(path, choices, limits, "matrix", lambda format: format.matrix)
    return replace(loaded, data=(loaded.data != 0).astype(float)) if choices.binary else loaded


def read_points(path: Path, choices: Choices, limits: Limits) -> Loaded[Points]:
    """n×d finite points."""
    return _read(path, choices, limits, "points", lambda format: format.points)


def _read(
    path: Path,
    choices: Choices,
    limits: Limits,
    kind: Kind,
    reader_of: Callable[[Format], Callable[[Source, Choices], Loaded[Data]] | None],
) -> Loaded[Data]:
    limits.check("max_upload_bytes", path.stat().st_size, "The size of the file in bytes")
    with ExitStack() as cleanup:
        source = Source(lambda: path.open("rb"), limits, cleanup)
        packing: tuple[str, ...] = ()
        member = None
        while (format := _recognise(source, reader_of)) is None:
            layer = peel(source, choices.member if member is None else None)
            if layer is None or len(packing) == _MOST_LAYERS:
                refuse_unread(source, kind)
            source, packing, member = layer[0], (*packing, layer[1]), member or layer[2]
        if (reader := reader_of(format)) is None:
            raise InputError("unsupported_format", f"The file is {format.title}, not `{kind}`. {_SEND_AS[kind]}")
        for name, meaning in _MEANING.items():
            applies = (
                member is not None
                if name == "member"
                else name in format.takes or (name, kind) == ("columns", "points")
            )
            if getattr(choices, name) is not None and not applies:
                raise InputError(
                    "invalid_request", f"`{name}` {meaning}, but this is {format.title}. Leave it out."
                )
        loaded = reader(source, choices)
    return replace(loaded, input=replace(loaded.input, packing=packing, member=member))


def _recognise(source: Source, reader_of: Callable[[Format], object]) -> Format | None:
    if len(source.head) < 1024 and not text_head(source).strip():
        raise InputError("empty_file", "The file is empty. Check the export; with curl, put @ before its name.")
    return next(
        (format for format in _FORMATS if (format.signed or reader_of(format)) and format.recognise(source)), None
    )

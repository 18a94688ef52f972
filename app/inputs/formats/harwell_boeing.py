"""Harwell-Boeing and Rutherford-Boeing files. SciPy's reader takes only unsymmetric real ones."""

import re
from contextlib import closing

import numpy as np

from app.errors import InputError
from app.inputs.entries import assemble, check_size, check_square, expand_pointers, real_part
from app.inputs.formats.fortran import Cards, Layout, parse_layout
from app.inputs.reading import Choices, Format, Loaded, Matrix, loaded_matrix
from app.inputs.source import Source
from app.inputs.text import quote, text_blocks, text_head

_BLOCK_BYTES = 2**20
# A title, which may be blank; counts of lines; the type and sizes; the Fortran formats.
_HEADER = re.compile(
    r"(?:.*\n)??\s*(?P<lines>\d{1,14}(?:[ \t]+\d{1,14}){2,4})[ \t]*\n"
    r"\s*(?P<type>[rcpiq][suhzr][ae])[ \t]+(?P<sizes>\d{1,20}(?:[ \t]+\d{1,20}){2,3})[ \t]*\n"
    r"\s*(?P<formats>\(.*)(?:\n|\Z)",
    re.IGNORECASE | re.ASCII,
)
_FORMATS = re.compile(r"\((?:[^()]|\([^()]*\))*\)")
_HEADER_CHARACTERS = 2000


def _header(source: Source) -> re.Match[str] | None:
    head = re.sub(r"\r\n?", "\n", text_head(source)[:_HEADER_CHARACTERS])
    return _HEADER.match(head, len(head) - len(head.lstrip()))


def _read(source: Source, choices: Choices) -> Loaded[Matrix]:
    header, limits = _header(source), source.limits
    assert header is not None
    field, symmetry = _checked_type(header["type"].lower())
    n, columns, count = map(int, header["sizes"].split()[:3])
    check_square(n, columns)
    check_size(n, limits)
    limits.check_entries(count, "The declared number of entries")
    layouts = _layouts(header["formats"], 2 if field == "p" or not count else 3)
    # Only Harwell-Boeing counts lines of right-hand sides, and describes them in a fifth line.
    has_right_sides = any(map(int, header["lines"].split()[4:]))

    with closing(text_blocks(source, _BLOCK_BYTES)) as blocks:
        cards = Cards(blocks, header.string.count("\n", 0, header.end("formats")) + 1)
        if has_right_sides:
            cards.skip()
        starts = cards.read(n + 1, layouts[0], "column starts")
        col = expand_pointers(starts, n, count, 1, "The list of column starts")
        row = cards.read(count, layouts[1], "row indices")
        data = np.ones(count)
        if len(layouts) == 3:
            data = cards.read(count * (1 + (field == "c")), layouts[2], "values")
        cards.finish(more_allowed=has_right_sides)
    if field == "c":
        data = real_part(data.view(np.complex128))
    half = choices.triangle if symmetry in "ur" else "either"
    matrix = assemble(n, row, col, data, index_base=1, triangle=half, limits=limits)
    return loaded_matrix(matrix, "harwell-boeing", count)


def _checked_type(letters: str) -> tuple[str, str]:
    field, symmetry, storage = tuple(letters)
    marked = f"The Harwell-Boeing file is of type {letters.upper()}"
    if storage == "e":
        raise InputError("unsupported_format", f"{marked}: elemental, not assembled. Assemble it and save again.")
    if symmetry == "z":
        raise InputError("not_symmetric", f"{marked}: skew-symmetric. Send a symmetric matrix.")
    if field == "q":
        raise InputError("unsupported_format", f"{marked}: its values are in another file. Save them in one.")
    return field, symmetry


def _layouts(line: str, count: int) -> list[Layout]:
    layouts = [parse_layout(text) for text in _FORMATS.findall(line)[:count]]
    if len(layouts) < count or None in layouts:
        raise InputError(
            "invalid_header",
            f"The Harwell-Boeing formats are {quote(' '.join(line.split()), 72)}. There must be {count} simple "
            "ones, such as (16I5) (16I5) (4E20.12). Save the matrix as Matrix Market.",
        )
    return [layout for layout in layouts if layout]


FORMAT = Format("a Harwell-Boeing or Rutherford-Boeing matrix", lambda source: bool(_header(source)), _read)

"""Matrix Market files: the banner, the size line, and what they make of the entries."""

import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from app.errors import InputError
from app.inputs.entries import Triangle, assemble, check_size, check_square, mirror_dense
from app.inputs.formats.matrix_market_lines import Header, parse, plain_blocks
from app.inputs.limits import Limits
from app.inputs.reading import Choices, Format, Loaded, Matrix, loaded_matrix
from app.inputs.source import Source
from app.inputs.text import Block, decode, quote, text_blocks, text_head

_BLOCK_BYTES = 2**18
_BANNER = re.compile(r"\s*%+\s*matrix\s?market", re.IGNORECASE)
_CONTENT = re.compile(rb"^[ \t]*+[^%\s].*", re.MULTILINE)
_VALUES_IN_FIELD = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}
_BANNER_WORDS = (
    ("object", ("matrix",)),
    ("format", ("coordinate", "array")),
    ("field", tuple(_VALUES_IN_FIELD)),
    ("symmetry", ("general", "symmetric", "hermitian")),
)


def _read(source: Source, choices: Choices) -> Loaded[Matrix]:
    """The matrix: sparse from the coordinate format, dense from the array format."""
    words = _banner(text_head(source))
    with ExitStack() as cleanup:

        def body() -> tuple[Header, Iterator[tuple[bytes, int]]]:
            blocks = cleanup.enter_context(closing(text_blocks(source, _BLOCK_BYTES)))
            size_line, rest = _size_line(blocks)
            header = _header(words, size_line, rest.line - 1, source.limits)
            return header, plain_blocks(chain([rest], blocks), header)

        header, blocks = body()
        count = header.counts[0]
        if len(header.counts) > 1 and sum(entries for _, entries in body()[1]) == header.counts[1]:
            count = header.counts[1]
        fields = parse(_counted(blocks, count), header, count)
    matrix = _matrix(fields, header, choices.triangle, source.limits)
    return loaded_matrix(matrix, "matrix-market", len(fields[0]))


def _matrix(fields: list[NDArray[Any]], header: Header, triangle: Triangle | None, limits: Limits) -> Matrix:
    half = "either" if header.symmetric else triangle
    if header.coordinate:
        row, col, data = fields
        return assemble(header.n, row, col, data, index_base=0, named_from=1, triangle=half, limits=limits)
    (values,), n = fields, header.n
    if len(values) == n * n:
        return mirror_dense(np.ascontiguousarray(values.reshape(n, n).T), half, index_base=1)
    matrix, start = np.empty((n, n)), 0
    for j in range(n):
        matrix[j, j:] = matrix[j:, j] = values[start : start + n - j]
        start += n - j
    return matrix


def _banner(head: str) -> list[str]:
    line = re.split(r"[\r\n]", _BANNER.sub("", head, count=1), maxsplit=1)[0]
    words = line.lower().split()
    if words[:1] == ["vector"]:
        raise InputError(
            "not_a_matrix",
            "The banner declares a Matrix Market vector, which has no determinant. Send a square matrix.",
        )
    if words[3:4] == ["skew-symmetric"]:
        raise InputError("not_symmetric", "The banner declares a skew-symmetric matrix. Send a symmetric one.")
    if len(words) != len(_BANNER_WORDS):
        raise InputError(
            "invalid_header",
            f"The banner goes on {quote(line.strip(), 60)}. It needs four words, as in "
            "'%%MatrixMarket matrix coordinate real symmetric'.",
        )
    for word, (role, allowed) in zip(words, _BANNER_WORDS, strict=True):
        if word not in allowed:
            raise InputError(
                "invalid_header", f"The banner's {role} is {quote(word)}. Use one of: {', '.join(allowed)}."
            )
    if words[1:3] == ["array", "pattern"]:
        raise InputError(
            "invalid_header", "The banner says 'array pattern', but an array holds values. Mark it 'real'."
        )
    return words


def _size_line(blocks: Iterator[Block]) -> tuple[str, Block]:
    """The first line that is no comment, and the rest of its block."""
    for line, data in blocks:
        if found := _CONTENT.search(data):
            end = found.end() + 1
            return decode(found[0]), Block(line + data.count(b"\n", 0, end), data[end:])
    raise InputError("truncated_file", "The file ends before its size line. Export or download it again.")


def _header(words: list[str], size_line: str, line: int, limits: Limits) -> Header:
    coordinate, symmetric = words[1] == "coordinate", words[3] != "general"
    sizes = [_size(word) for word in size_line.partition("%")[0].split()]
    if len(sizes) != 2 + coordinate or min(sizes) < 0:
        wanted = "rows, columns and entries" if coordinate else "rows and columns"
        raise InputError(
            "invalid_header",
            f"Line {line:,} is {quote(size_line)}. In the {words[1]} format, it must give the numbers of "
            f"{wanted}. Begin a comment with %.",
        )
    check_square(*sizes[:2])
    n = sizes[0]
    check_size(n, limits)
    limits.check_entries(sizes[2] if coordinate else n * n, "The declared number of entries", dense=not coordinate)
    counts = [sizes[2] if coordinate else n * n]
    if symmetric and not coordinate:
        # One triangle is the rule, but some writers mark an array symmetric and still store all of it.
        counts.insert(0, n * (n + 1) // 2)
    return Header(n, tuple(counts), coordinate, _VALUES_IN_FIELD[words[2]], symmetric)


def _size(word: str) -> int:
    """The count written, or -1. R writes 100000 as 1e+05."""
    if re.fullmatch(r"[0-9]{1,40}", word):
        return int(word)
    if re.fullmatch(r"[0-9]{1,40}(\.[0-9]*)?([eE]\+?[0-9]{1,2})?", word) and float(word).is_integer():
        return int(float(word))
    return -1


def _counted(blocks: Iterable[tuple[bytes, int]], declared: int) -> Iterator[bytes]:
    count = 0
    for data, entries in blocks:
        if (count := count + entries) > declared:
            raise InputError(
                "wrong_entry_count",
                f"The size line calls for {declared:,} entries, but the file holds at least "
                f"{count:,}. Correct the size line, or export the matrix again.",
            )
        yield data
    if count < declared:
        raise InputError(
            "wrong_entry_count",
            f"The size line calls for {declared:,} entries, but the file holds {count:,}. "
            "If it was cut short, export or download it again; otherwise correct the size line.",
        )


FORMAT = Format("a Matrix Market file", lambda source: bool(_BANNER.match(text_head(source))), _read)

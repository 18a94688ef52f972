"""The entry lines of a Matrix Market file.

SciPy's reader is fast, but reads as much of a number as it understands and ignores the rest of the line:
2.5D+02 and 2,5 come back as 2.5 and 2. So it only gets blocks that a strict scan has passed, under a
banner of our own. Any other block is read line by line, which finds the place of a fault, and written out plainly.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray
from scipy.io import mmread

from app.core._native.jit import cached
from app.errors import InputError
from app.inputs.entries import complex_matrix
from app.inputs.formats.fortran import EXPONENTS, parse_number
from app.inputs.text import Block, decode, quote

_TAB, _LF, _SPACE, _PLUS, _MINUS, _POINT, _ZERO, _NINE, _UPPER_E, _LOWER_E = b"\t\n +-.09Ee"


@dataclass(frozen=True)
class Header:
    """What the banner and size line declare. `counts` are the right numbers of entries, the usual first."""

    n: int
    counts: tuple[int, ...]
    coordinate: bool
    values_per_entry: int
    symmetric: bool


def plain_blocks(blocks: Iterable[Block], header: Header) -> Iterator[tuple[bytes, int]]:
    """Each block in a form that SciPy reads rightly, with its number of entries."""
    for block in blocks:
        yield (
            _checked(block.data, header)
            or _checked(block.data.translate(EXPONENTS), header)
            or _rewritten(block, header)
        )


def parse(blocks: Iterator[bytes], header: Header, count: int) -> list[NDArray[Any]]:
    """Row and column indices from 0, and values; for an array, values alone. The blocks hold `count` entries."""
    field = ("pattern", "real", "complex")[header.values_per_entry]
    layout, size = (
        ("coordinate", f"{header.n} {header.n} {count}") if header.coordinate else ("array", f"{count} 1")
    )
    feed = _Feed(chain([f"%%MatrixMarket matrix {layout} {field} general\n{size}\n".encode()], blocks))
    try:
        # SciPy parses on its own threads, while this one unpacks and scans the next blocks.
        read = mmread(feed, spmatrix=False)
    finally:
        if feed.error:
            raise feed.error
    return [read.row, read.col, read.data.real] if header.coordinate else [read.ravel().real]


class _Feed:
    """Blocks as a stream. An error ends it and is kept, since SciPy's reader would swallow it."""

    def __init__(self, blocks: Iterator[bytes]) -> None:
        self._blocks = filter(None, blocks)
        self.error: BaseException | None = None

    def read(self, size: int) -> bytes:
        """A whole block. SciPy asks for 1 KiB at a time but takes more, as it must from its own text streams."""
        try:
            return next(self._blocks, b"")
        except BaseException as error:
            self.error = error
            return b""


def _checked(data: bytes, header: Header) -> tuple[bytes, int] | None:
    indices = 2 * header.coordinate
    count = _count_plain_lines(np.frombuffer(data, np.uint8), header.n, indices, indices + header.values_per_entry)
    return None if count < 0 else (data if count else b"", count)


@cached
def _count_plain_lines(text: NDArray[np.uint8], n: int, indices: int, fields: int) -> int:
    """The number of entries, or -1 unless every line is blank or holds exactly `fields` plain numbers.

    The first `indices` of them must be from 1 to n, in digits alone; a value far from overflow and underflow;
    an imaginary part 0. The text ends in LF, which stops every inner loop.
    """
    # An unsigned position spares each look-up the test for a negative index.
    one, eight, i, end = np.uint64(1), np.uint64(8), np.uint64(0), np.uint64(len(text))
    count = field = 0
    while i < end:
        if text[i] == _SPACE or text[i] == _TAB:
            i += one
            continue
        if text[i] == _LF:
            if field != 0 and field != fields:
                return -1
            count += field != 0
            field = 0
            i += one
            continue
        start, whole = i, 0
        if field < indices:
            while _ZERO <= text[i] <= _NINE:
                whole = 10 * whole + (text[i] - _ZERO)
                i += one
            if i - start > 18 or not 1 <= whole <= n:
                return -1
        else:
            if text[i] == _MINUS:
                i += one
            start, last = i, _NINE if field == indices else _ZERO
            while _ZERO <= text[i] <= last:
                i += one
            if text[i] == _POINT:
                start += one
                i += one
                while field == indices and i + eight < end and _are_eight_digits(text, i):
                    i += eight
                while _ZERO <= text[i] <= last:
                    i += one
            if i == start or i - start > 50:
                return -1
            if text[i] == _LOWER_E or text[i] == _UPPER_E:
                i += one
                if text[i] == _PLUS or text[i] == _MINUS:
                    i += one
                start = i
                while _ZERO <= text[i] <= _NINE:
                    whole = 10 * whole + (text[i] - _ZERO)
                    i += one
                if i == start or i - start > 4 or whole > 250:
                    return -1
        if text[i] != _SPACE and text[i] != _LF and text[i] != _TAB:
            return -1
        field += 1
    return count


@numba.njit(inline="always")  # type: ignore[untyped-decorator]
def _are_eight_digits(text: NDArray[np.uint8], at: np.uint64) -> bool:
    """Without a branch for each, so that it compiles to one vector comparison."""
    largest = np.uint8(0)
    for k in range(8):
        largest = max(largest, np.uint8(text[at + np.uint64(k)] - _ZERO))
    return bool(largest <= 9)


def _rewritten(block: Block, header: Header) -> tuple[bytes, int]:
    indices = 2 * header.coordinate
    fields = ["row", "column"][:indices] + [[], ["value"], ["real part", "imaginary part"]][header.values_per_entry]
    lines = []
    for line, text in enumerate(decode(block.data).replace("−", "-").split("\n"), block.line):
        words = text.partition("%")[0].split()
        if not words:
            continue
        if len(words) != len(fields):
            raise InputError(
                "invalid_line",
                f"Line {line:,} is {quote(text.strip())}, but by the banner each line holds {len(fields)} "
                f"({', '.join(fields)}), separated by spaces. Correct the line or the banner; "
                "if the file was cut short, export it again.",
            )
        positions = [_index(word, line, header.n) for word in words[:indices]]
        value, *imaginary = [parse_number(word, line) for word in words[indices:]] or [1.0]
        if any(imaginary):
            raise complex_matrix(f"Line {line:,}", imaginary[0])
        lines.append(" ".join(map(str, [*positions, value, 0][: len(fields)])) + "\n")
    return "".join(lines).encode(), len(lines)


def _index(word: str, line: int, n: int) -> int:
    # Tools that write one numeric table give indices as 1.0 or 1e+05.
    index = parse_number(word, line)
    if not index.is_integer():
        raise InputError(
            "invalid_index", f"Line {line:,} has the index {quote(word)}. Indices must be whole numbers."
        )
    if not 1 <= index <= n:
        remedy = "Matrix Market counts from 1: add 1 to every index" if index == 0 else "Correct it or the size"
        raise InputError(
            "index_out_of_range", f"Line {line:,} has the index {quote(word)}, outside 1 to {n}. {remedy}."
        )
    return int(index)

"""The entry lines of a Matrix Market file.

SciPy's reader is fast, but reads as much of a number as it understands and ignores the rest of the line:
2.5D+02 and 2,5 come back as 2.5 and 2. So it only gets blocks that a strict scan has passed, under a
banner of our own. Any other block is read line by line, which also finds the place of a fault.
"""

import io
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray
from scipy.io import mmread

from app.errors import InputError
from app.inputs.entries import complex_matrix
from app.inputs.formats.fortran import EXPONENTS, parse_number
from app.inputs.text import Block, decode, quote

_BLOCKS_AT_ONCE = 2
_TAB, _LF, _SPACE, _PLUS, _MINUS, _POINT, _ZERO, _NINE, _UPPER_E, _LOWER_E = b"\t\n +-.09Ee"


@dataclass(frozen=True)
class Header:
    """What the banner and size line declare. `counts` are the right numbers of entries, the usual first."""

    n: int
    counts: tuple[int, ...]
    coordinate: bool
    values_per_entry: int
    symmetric: bool


def parse_blocks(blocks: Iterable[Block], header: Header) -> Iterator[list[NDArray[Any]]]:
    """For each block in turn: row and column indices from 1, and values; for an array, values alone."""
    # Unpacking, scanning and SciPy all release the interpreter lock, so neighbouring blocks overlap.
    with ThreadPoolExecutor(_BLOCKS_AT_ONCE) as pool:
        pending: deque[Future[list[NDArray[Any]]]] = deque()
        for block in blocks:
            pending.append(pool.submit(_parse_block, block, header))
            if len(pending) > _BLOCKS_AT_ONCE:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def _parse_block(block: Block, header: Header) -> list[NDArray[Any]]:
    return (
        _parse_plain(block.data, header)
        or _parse_plain(block.data.translate(EXPONENTS), header)
        or _parse_by_line(block, header)
    )


def _parse_plain(data: bytes, header: Header) -> list[NDArray[Any]] | None:
    indices = 2 * header.coordinate
    count = _count_plain_lines(np.frombuffer(data, np.uint8), indices, indices + header.values_per_entry)
    if count <= 0:
        return None
    field = ("pattern", "real", "complex")[header.values_per_entry]
    layout, size = ("coordinate", f"{header.n} {header.n} {count}") if indices else ("array", f"{count} 1")
    banner = f"%%MatrixMarket matrix {layout} {field} general\n{size}\n"
    try:
        read = mmread(io.BytesIO(banner.encode() + data), spmatrix=False)
    except (ValueError, OverflowError):
        return None
    values = read.data if indices else read.ravel()
    if not np.isfinite(values).all() or (field == "complex" and values.imag.any()):
        return None
    return [read.row + 1, read.col + 1, values.real] if indices else [values.real]


@numba.njit(cache=True, nogil=True)  # type: ignore[untyped-decorator]
def _count_plain_lines(text: NDArray[np.uint8], indices: int, fields: int) -> int:
    """The number of entries, or -1 unless every line is blank or holds exactly `fields` plain numbers.

    The first `indices` of them must be digits alone. The text ends in LF, which stops every inner loop.
    """
    # An unsigned position spares each look-up the test for a negative index.
    one, i, end = np.uint64(1), np.uint64(0), np.uint64(len(text))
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
        is_value = field >= indices
        if is_value and text[i] == _MINUS:
            i += one
        start = i
        while _ZERO <= text[i] <= _NINE:
            i += one
        if is_value and text[i] == _POINT:
            start += one
            i += one
            while _ZERO <= text[i] <= _NINE:
                i += one
        if i == start:
            return -1
        if is_value and (text[i] == _LOWER_E or text[i] == _UPPER_E):
            i += one
            if text[i] == _PLUS or text[i] == _MINUS:
                i += one
            start = i
            while _ZERO <= text[i] <= _NINE:
                i += one
            if i == start:
                return -1
        if text[i] != _SPACE and text[i] != _LF and text[i] != _TAB:
            return -1
        field += 1
    return count


def _parse_by_line(block: Block, header: Header) -> list[NDArray[Any]]:
    indices = 2 * header.coordinate
    fields = ["row", "column"][:indices] + [[], ["value"], ["real part", "imaginary part"]][header.values_per_entry]
    positions: list[int] = []
    values: list[float] = []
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
        positions += [_index(word, line, header.n) for word in words[:indices]]
        value, *imaginary = [parse_number(word, line) for word in words[indices:]] or [1.0]
        if any(imaginary):
            raise complex_matrix(f"Line {line:,}", imaginary[0])
        values.append(value)
    pairs = np.array(positions, np.int32 if header.n < 2**31 else np.int64).reshape(-1, 2)
    return [*pairs.T[:indices], np.array(values, np.float64)]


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

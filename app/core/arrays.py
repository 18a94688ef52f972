"""Array types, and threaded algebra on tall matrices."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from app.core.parallel import for_each, spans, total

Floats = NDArray[Any]
Integers = NDArray[Any]

EPS = float(np.finfo(np.float64).eps)
_CACHE_LINE = 64


def row_spans(n: int, width: int) -> list[slice]:
    """Tasks over n rows that each hold enough numbers to outweigh handing them to a thread."""
    return spans(n, max(512, 2**17 // max(width, 1)))


def round_up(value: int, multiple: int) -> int:
    return -(-value // multiple) * multiple


def aligned_zeros(rows: int, columns: int, dtype: DTypeLike) -> Floats:
    """Zeros that start on a cache line: a vector load that straddles two costs double."""
    size = rows * columns * np.dtype(dtype).itemsize
    raw = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(rows, columns)


def inner(left: Floats, right: Floats) -> Floats:
    """leftᵀ·right, for n×a and n×b."""
    result: Floats = total(lambda rows: left[rows].T @ right[rows], row_spans(*left.shape))
    return result


def gram(tall: Floats) -> Floats:
    """tallᵀ·tall, summed in float64."""
    size = max(2048, 4 * tall.shape[1])
    result: Floats = total(lambda rows: (tall[rows].T @ tall[rows]).astype(np.float64), spans(len(tall), size))
    return result


def drop_faint(array: Floats, scale: float) -> Floats:
    """Round away, in place, what is far under the rounding of `scale`. Its products would underflow, slowly."""
    array += scale / 128
    array -= scale / 128
    return array


def times(tall: Floats, small: Floats) -> Floats:
    """tall·small, for n×a and a×b."""
    result = np.empty((len(tall), small.shape[1]), tall.dtype)
    for_each(lambda rows: np.matmul(tall[rows], small, out=result[rows]), row_spans(*tall.shape))
    return result

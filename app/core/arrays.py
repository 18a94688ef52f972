"""Array types and small helpers."""

from collections.abc import Callable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from app.core.runtime.parallel import spans

Floats = NDArray[Any]
Integers = NDArray[Any]

EPS = float(np.finfo(np.float64).eps)
_CACHE_LINE = 64


def eps_of(dtype: DTypeLike) -> float:
    return float(np.finfo(np.dtype(dtype).name).eps)


def real_array(values: ArrayLike) -> Floats:
    """As float64, with NaN for what is masked. It is empty if they are no real numbers, or are ragged."""
    try:
        array = np.asanyarray(values)
        real = array.dtype.kind in "biuf" or all(isinstance(value, Real | Decimal) for value in array.flat)
        return np.asarray(np.ma.filled(array.astype(np.float64, copy=False), np.nan)) if real else np.zeros(0)
    except (TypeError, ValueError, OverflowError):
        return np.zeros(0)


def row_spans(n: int, width: int) -> list[slice]:
    """Tasks over n rows that each hold enough numbers to outweigh handing them to a thread."""
    return spans(n, max(1024, round_up(2**18 // max(width, 1), 8)))


def round_up(value: int, multiple: int) -> int:
    return -(-value // multiple) * multiple


def ranges(starts: Integers, lengths: Integers) -> Integers:
    """The ranges with these starts and lengths, end to end."""
    joined: Integers = np.repeat(starts - (np.cumsum(lengths) - lengths), lengths) + np.arange(lengths.sum())
    return joined


def aligned_zeros(rows: int, columns: int, dtype: DTypeLike) -> Floats:
    return _aligned(np.zeros, rows * columns, dtype).reshape(rows, columns)


def aligned_empty(count: int) -> Floats:
    return _aligned(np.empty, count, np.float64)


def _aligned(allocate: Callable[..., Any], count: int, dtype: DTypeLike) -> Floats:
    """It starts on a cache line: a vector load that straddles two costs double."""
    size = count * np.dtype(dtype).itemsize
    raw: Floats = allocate(size + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + size].view(dtype)


def drop_faint(array: Floats, scale: float) -> Floats:
    """Round away, in place, what is far under the rounding of `scale`. Its products would underflow, slowly."""
    array += scale / 128
    array -= scale / 128
    return array

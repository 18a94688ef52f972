"""Threaded algebra on matrices with n rows and few columns."""

import numpy as np

from app.core.arrays import Floats, aligned_zeros, round_up, row_spans
from app.core.loops.product import thin_inner, thin_times
from app.core.loops.simd import PANEL
from app.core.parallel import for_each, spans, total


def inner(left: Floats, right: Floats) -> Floats:
    """leftᵀ·right, for n×a and n×b."""

    def thin(rows: slice) -> Floats:
        out = aligned_zeros(left.shape[1], right.shape[1], left.dtype)
        thin_inner(left, right, out, rows.start, rows.stop)
        return out

    task = thin if _is_thin(left, right) else lambda rows: left[rows].T @ right[rows]
    result: Floats = total(task, row_spans(*left.shape))
    return result


def times(tall: Floats, small: Floats) -> Floats:
    """tall·small, for n×a and a×b."""
    result = aligned_zeros(len(tall), small.shape[1], tall.dtype)
    whole = len(tall) // 8 * 8 if _is_thin(tall, small) else 0
    for_each(lambda rows: thin_times(tall, small, result, rows.start, rows.stop), row_spans(whole, tall.shape[1]))
    rest, out = tall[whole:], result[whole:]
    for_each(lambda rows: np.matmul(rest[rows], small, out=out[rows]), row_spans(*rest.shape))
    return result


def gram(tall: Floats) -> Floats:
    """tallᵀ·tall, summed in float64."""
    # Each task returns a square, so it should be several times as tall as wide; an even count shares out well.
    tasks = round_up(1 + len(tall) // max(2048, 4 * tall.shape[1]), 2)
    chunks = spans(len(tall), -(-len(tall) // tasks))
    result: Floats = total(lambda rows: (tall[rows].T @ tall[rows]).astype(np.float64), chunks)
    return result


def _is_thin(tall: Floats, block: Floats) -> bool:
    alike = tall.dtype == block.dtype and tall.flags.c_contiguous and block.flags.c_contiguous
    width = block.shape[1]
    return alike and tall.shape[1] % 8 == 0 and width <= 32 and width % PANEL[8 * block.itemsize] == 0

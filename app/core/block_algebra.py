"""Threaded algebra on matrices with n rows and few columns."""

import numpy as np

from app.core._native.product import thin_inner, thin_times
from app.core._native.simd import PANEL
from app.core.arrays import Floats, aligned_zeros, round_up, row_spans
from app.core.runtime.parallel import for_each, spans, total


def inner(left: Floats, right: Floats) -> Floats:
    """leftᵀ·right, for n×a and n×b."""
    padded = _in_panels(left, right)

    def part(rows: slice) -> Floats:
        if padded is None:
            return left[rows].T @ right[rows]
        out = aligned_zeros(left.shape[1], padded.shape[1], left.dtype)
        thin_inner(left, padded, out, rows.start, rows.stop)
        return out

    result: Floats = total(part, row_spans(*left.shape))[:, : right.shape[1]]
    return result


def times(tall: Floats, small: Floats) -> Floats:
    """tall·small, for n×a and a×b."""
    padded, width = _in_panels(tall, small), small.shape[1]
    result = aligned_zeros(len(tall), width if padded is None else padded.shape[1], tall.dtype)

    def fill(rows: slice) -> None:
        done = rows.start
        if padded is not None:
            done += (rows.stop - rows.start) // 8 * 8
            thin_times(tall, padded, result, rows.start, done)
        np.matmul(tall[done : rows.stop], small, out=result[done : rows.stop, :width])

    for_each(fill, row_spans(*tall.shape))
    return np.ascontiguousarray(result[:, :width])


def times_upper(rows: Floats, upper: Floats) -> Floats:
    """rows·upper for an upper triangular matrix, on this thread, at about half the price of a full one."""
    out = np.empty_like(rows)
    for columns in spans(len(upper), 192):
        np.matmul(rows[:, : columns.stop], upper[: columns.stop, columns], out=out[:, columns])
    return out


def gram(tall: Floats) -> Floats:
    """tallᵀ·tall, summed in float64."""
    # Each task returns a square, so it should be several times as tall as wide; an even count shares out well.
    tasks = round_up(1 + len(tall) // max(2048, 4 * tall.shape[1]), 2)
    chunks = spans(len(tall), -(-len(tall) // tasks))
    result: Floats = total(lambda rows: (tall[rows].T @ tall[rows]).astype(np.float64), chunks)
    return result


def dots(left: Floats, right: Floats) -> Floats:
    """One for each pair of columns."""
    sums: Floats = np.einsum("ij,ij->j", left, right, dtype=np.float64)
    return sums


def _in_panels(tall: Floats, block: Floats) -> Floats | None:
    """The block padded for the thin loops; None where they do not apply, or BLAS is the faster."""
    width = block.shape[1]
    if not (tall.dtype == block.dtype and tall.flags.c_contiguous and tall.shape[1] % 8 == 0 and 4 <= width <= 32):
        return None
    spare = -width % PANEL[8 * block.itemsize]
    return np.ascontiguousarray(np.pad(block, ((0, 0), (0, spare))) if spare else block)

"""Passes over the graph of a symmetric CSR matrix."""

import numpy as np

from app.core._native.jit import jit
from app.core._native.simd import item
from app.core.arrays import Floats, Integers


@jit
def breadth_first(
    indptr: Integers, indices: Integers, most: int, count: int
) -> tuple[Integers, Integers, Integers]:
    """The rows of at most `most` entries in breadth-first order, and their graph in that numbering, without loops.

    Rows that are near in the graph are then near in memory, however the matrix was numbered. The search ends
    once it has `count` rows.
    """
    n = len(indptr) - 1
    queue, label = np.empty(n, np.int32), np.full(n, -1, np.int32)
    offsets, neighbours = np.zeros(n + 1, indptr.dtype), np.empty(len(indices) + 1, np.int32)
    for i in range(n):
        label[i] -= indptr[i + 1] - indptr[i] > most
    head = tail = end = 0
    for seed in range(n):
        if label[seed] == -1 and tail < count:
            queue[tail], label[seed], tail = seed, tail, tail + 1
        while head < tail:
            for at in range(item(indptr, queue[head]), item(indptr, queue[head] + 1)):
                j = item(indices, at)
                if item(label, j) == -1 and tail < count:
                    queue[tail], label[j], tail = j, tail, tail + 1
                found = item(label, j)
                neighbours[np.uintp(end)] = found
                end += (found >= 0) & (found != head)
            head += 1
            offsets[head] = end
    return queue[:tail], offsets[: tail + 1], neighbours[:end]


@jit
def add_entries(
    indptr: Integers,
    indices: Integers,
    data: Floats,
    weight: float,
    onto: tuple[Integers, ...],
    sums: Floats,
    sizes: Floats,
) -> bool:
    """Add the weighted entries to `sums`, and their sizes to `sizes`. False if the pattern `onto` lacks one."""
    for row in range(len(indptr) - 1):
        target, stop = item(onto[0], row), item(onto[0], row + 1)
        for at in range(item(indptr, row), item(indptr, row + 1)):
            while target < stop and item(onto[1], target) < item(indices, at):
                target += 1
            if target == stop or item(onto[1], target) != item(indices, at):
                return False
            sums[np.uintp(target)] += weight * item(data, at)
            sizes[np.uintp(target)] += abs(weight * item(data, at))
            target += 1
    return True


@jit
def drop_cancelled(sums: Floats, sizes: Floats, share: float) -> None:
    """What is only the rounding of its parts is 0, so that a unit whose links were all taken away is an island."""
    for at in range(len(sums)):
        sums[at] = sums[at] if abs(sums[at]) > share * sizes[at] else 0.0


@jit
def largest_ratio(indptr: Integers, indices: Integers, data: Floats, scales: Floats) -> float:
    """The greatest entry times the scales of its row and column."""
    most = 0.0
    for row in range(len(indptr) - 1):
        for at in range(item(indptr, row), item(indptr, row + 1)):
            most = max(most, item(data, at) * item(scales, row) * item(scales, item(indices, at)))
    return most


@jit
def row_products(
    indptr: Integers, indices: Integers, data: Floats, onto: tuple[Integers, ...], other: Floats
) -> Floats:
    """For each row, the sum of its entries times those of `other`, whose pattern `onto` holds this matrix's."""
    sums = np.empty(len(indptr) - 1)
    for row in range(len(sums)):
        target, total = item(onto[0], row), 0.0
        for at in range(item(indptr, row), item(indptr, row + 1)):
            while item(onto[1], target) < item(indices, at):
                target += 1
            total += item(data, at) * item(other, target)
            target += 1
        sums[row] = total
    return sums

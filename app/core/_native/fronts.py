"""Multifrontal Cholesky factorisation that keeps the pivots and drops the factor."""

import math
from typing import NamedTuple

import numpy as np

from app.core._native import blas
from app.core._native.jit import jit
from app.core._native.simd import item, lanes, load, store
from app.core.arrays import Floats, Integers


class Fronts(NamedTuple):
    """Supernodes in postorder; see `elimination` for the numbering."""

    order: Integers
    place: Integers
    starts: Integers  # each one's first column, then n
    above: Integers  # its parent
    offsets: Integers  # where its rows begin in `rows`
    rows: Integers


class Workspace(NamedTuple):
    front: Floats  # the lower triangle of the dense matrix in hand, row-major
    stack: Floats  # Schur complements that wait for their parents, as packed triangles
    waiting: Integers  # whose they are
    heights: Integers  # of `stack` and `waiting`
    local: Integers  # a row's position in the front
    targets: Integers  # the same for the rows of one child


@jit
def eliminate(
    indptr: Integers,
    indices: Integers,
    data: Floats,
    pivots: Floats,
    probes: Floats,
    fronts: Fronts,
    work: Workspace,
    first: int,
    stop: int,
) -> int:
    """Eliminate these supernodes. Returns −1, or the column whose pivot failed.

    `pivots` comes as the shifted diagonal and leaves as the pivots; `probes` is forward-substituted.
    """
    front, local = work.front, work.local
    for node in range(first, stop):
        start, k = fronts.starts[node], fronts.starts[node + 1] - fronts.starts[node]
        rows = fronts.rows[fronts.offsets[node] : fronts.offsets[node + 1]]
        m = len(rows)
        for a in range(m):
            local[rows[a]] = a
            for at in range(a * m, a * m + a + 1):
                front[np.uintp(at)] = 0
        for b in range(k):
            front[b * m + b] = pivots[start + b]
            for at in range(indptr[fronts.order[start + b]], indptr[fronts.order[start + b] + 1]):
                i = fronts.place[indices[at]]
                if i > start + b:
                    front[local[i] * m + b] = data[at]
        while work.heights[1] and fronts.above[work.waiting[work.heights[1] - 1]] == node:
            _pop(fronts, work, m)

        failed = partial_cholesky(front, m, k)
        if failed:
            pivots[start + failed - 1] = front[(failed - 1) * (m + 1)]
            return int(start + failed - 1)
        for b in range(k):
            pivots[start + b] = front[b * m + b] ** 2
        _substitute(front, rows, k, probes)
        if m > k:
            _push(work, node, m, k)
    return -1


@jit
def partial_cholesky(front: Floats, m: int, k: int) -> int:
    """Eliminate the first k of m columns. Returns 0, or the failed pivot counted from 1."""
    if k * m * m > 3000:
        failed = blas.cholesky((front, 0, m), k)
        if m > k and not failed:
            blas.divide((front, k * m, m), (front, 0, m), m - k, k)
            blas.subtract_square((front, k * m + k, m), (front, k * m, m), m - k, k)
        return failed
    # A call to BLAS costs more than all of this.
    for a in range(m):
        for b in range(a + 1):
            value = item(front, a * m + b)
            for c in range(min(b, k)):
                value -= item(front, a * m + c) * item(front, b * m + c)
            if b < min(a, k):
                value /= item(front, b * m + b)
            elif b < k:
                if not value > 0:
                    front[a * m + b] = value
                    return b + 1
                value = math.sqrt(value)
            front[np.uintp(a * m + b)] = value
    return 0


@jit
def _pop(fronts: Fronts, work: Workspace, m: int) -> None:
    work.heights[1] -= 1
    child = work.waiting[work.heights[1]]
    begin = fronts.offsets[child] + fronts.starts[child + 1] - fronts.starts[child]
    size = fronts.offsets[child + 1] - begin
    work.heights[0] -= size * (size + 1) // 2
    front, stack, targets, at = work.front, work.stack, work.targets, work.heights[0]
    for a in range(size):
        targets[a] = work.local[fronts.rows[begin + a]]
        row = targets[a] * m
        for b in range(a + 1):
            front[np.uintp(row + item(targets, b))] += item(stack, at + b)
        at += a + 1


@jit
def _push(work: Workspace, node: int, m: int, k: int) -> None:
    front, stack, at = work.front, work.stack, work.heights[0]
    for a in range(m - k):
        for b in range(a + 1):
            stack[np.uintp(at + b)] = item(front, (k + a) * m + k + b)
        at += a + 1
    work.waiting[work.heights[1]] = node
    work.heights[0], work.heights[1] = at, work.heights[1] + 1


@jit
def _substitute(front: Floats, rows: Integers, k: int, probes: Floats) -> None:
    m, count, width = len(rows), probes.shape[1], lanes(probes)
    for a in range(m):
        scale = 1 / front[a * m + a] if a < k else 1.0
        for column in range(0, count, 2 * width):
            at, source = rows[a] * count + column, rows[0] * count + column
            s0, s1 = load(probes, at), load(probes, at + width)
            for b in range(min(a, k)):
                entry, other = item(front, a * m + b), source + b * count
                s0, s1 = s0 - load(probes, other) * entry, s1 - load(probes, other + width) * entry
            store(probes, at, s0 * scale)
            store(probes, at + width, s1 * scale)

"""Rows of a sparse inverse Cholesky factor G: each variable regressed on a few that come before it.

With S the covariance of the neighbours and, last, the variable itself, S = UᵀU and the row solves U·g = e_last.
Then gᵀ·S·g = 1, and U_last² is the conditional variance.
"""

import math
from typing import Any

import numpy as np

from app.core._native.jit import inlined, jit
from app.core._native.simd import MAX_LANES, add_lanes, item, lanes, load, store, zero
from app.core._native.tiles import Program, evaluate, new_stack, part_of
from app.core.arrays import Floats, Integers


@jit
def kernel_rows(
    program: Program,
    features: Floats,
    noise: Floats,
    factor: Floats,
    members: Integers,
    counts: Integers,
    weights: Floats,
    variances: Floats,
    projected: Floats,
) -> None:
    """Rows for S = H − F·Fᵀ + diag(noise), with F the n×r `factor`; `projected` gets those rows of G·F.

    `members` is as `search` leaves it; its width and r are multiples of MAX_LANES. A row whose factorisation
    fails gets the failed pivot as its variance.
    """
    width, rank = members.shape[1], factor.shape[1]
    local, covariance = np.zeros((len(features), width), features.dtype), new_stack(program, width * width)
    row_weights = np.zeros(width, features.dtype)
    for row in range(len(members)):
        group, size = members[row], counts[row] + 1
        variances[row] = _conditional(program, features, noise, factor, group, size, local, covariance, row_weights)
        for a in range(width):
            weights[row, a] = row_weights[a]
        _combine_rows(factor, 0, group, row_weights, projected, row * rank)


@jit
def row_slopes(
    programs: Program,
    ends: Integers,
    features: Floats,
    noises: Floats,
    factors: Floats,
    members: Integers,
    counts: Integers,
    weights: Floats,
    projected: Floats,
) -> None:
    """The derivatives of `kernel_rows` in several directions: ġ = (gᵀ·Ṡ·g / 2)·g − S⁻¹·Ṡ·g, and Ḃ = Ġ·F + G·Ḟ.

    Index 0 of `noises` and `factors` holds the thing itself, and the others its derivatives. So it is for the
    programs, which stand as for `part_of`. An empty one means that Ḣ and Ḟ are 0.
    """
    width, n, rank = members.shape[1], factors.shape[1], factors.shape[2]
    local, covariance = np.zeros((len(features), width), features.dtype), new_stack(programs, width * width)
    slope, (g, t, b, change) = new_stack(programs, width * width), np.zeros((4, max(width, rank)), features.dtype)
    F = factors[0]
    for row in range(len(members)):
        group, size = members[row], counts[row] + 1
        _conditional(part_of(programs, ends, 0), features, noises[0], F, group, size, local, covariance, g)
        _combine_rows(F, 0, group, g, b, 0)
        for k in range(1, len(ends) - 1):
            t[:width], change[:rank] = 0, 0
            if ends[k + 1] > ends[k]:
                evaluate(part_of(programs, ends, k), local, 0, width, local, 0, width, slope)
                _combine_rows(factors, k * n, group, g, change, 0)
                for a in range(size):
                    sums = zero(F)
                    for at in range(0, width, lanes(F)):
                        sums = sums + load(slope, a * width + at) * load(g, at)
                    for at in range(0, rank, lanes(F)):
                        own, moved = load(F, group[a] * rank + at), load(factors, (k * n + group[a]) * rank + at)
                        sums = sums - (own * load(change, at) + moved * load(b, at))
                    t[a] = add_lanes(sums)
            half = 0.0
            for a in range(size):
                t[a] += noises[k, group[a]] * g[a]
                half += t[a] * g[a] / 2
            _solve(covariance, width, size, t)
            for a in range(width):
                weights[k - 1, row, a] = t[a] = half * g[a] - t[a] if a < size else 0.0
            start = ((k - 1) * len(members) + row) * rank
            _combine_rows(F, 0, group, t, projected, start)
            for at in range(0, rank, lanes(F)):
                store(projected, start + at, load(projected, start + at) + load(change, at))


@inlined
def _conditional(
    program: Program,
    features: Floats,
    noise: Floats,
    factor: Floats,
    group: Integers,
    size: int,
    local: Floats,
    covariance: Floats,
    weights: Floats,
) -> float:
    """`_regress` on the group's covariance."""
    width = len(group)
    _evaluate_among(program, features, group, local, covariance)
    if factor.shape[1]:
        _subtract_gram(covariance, width, factor, group)
    for a in range(size):
        covariance[a * width + a] += noise[group[a]]
    return _regress(covariance, width, size, weights)


@inlined
def _combine_rows(factor: Floats, first: int, group: Integers, weights: Floats, out: Floats, start: int) -> None:
    """The weighted sum of the group's rows of `factor`, counted from its row `first`."""
    rank = factor.shape[-1]
    for column in range(0, rank, lanes(factor)):
        even, odd, at = zero(factor), zero(factor), first * rank + column
        for a in range(0, len(group), 2):
            even = even + load(factor, at + item(group, a) * rank) * item(weights, a)
            odd = odd + load(factor, at + item(group, a + 1) * rank) * item(weights, a + 1)
        store(out, start + column, even + odd)


@inlined
def _solve(factor: Floats, width: int, size: int, x: Floats) -> None:
    """x ← (UᵀU)⁻¹·x, for U as `_regress` leaves it. Past `size`, x is left with anything."""
    step = lanes(factor)
    for i in range(size):
        value = item(x, i) * item(factor, i * (width + 1))
        for at in range(i - i % step, size, step):
            store(x, at, load(x, at) - load(factor, i * width + at) * value)
        x[i] = value
    _substitute(factor, width, size, size, x)


@inlined
def _substitute(factor: Floats, width: int, size: int, rows: int, x: Floats) -> None:
    """Back substitution with U, for the first `rows`. The others are solved already."""
    for i in range(rows - 1, -1, -1):
        total = float(item(x, i))
        for j in range(size - 1, i, -1):
            total -= item(factor, i * width + j) * item(x, j)
        x[i] = total * item(factor, i * (width + 1))


@jit
def row_forms(
    program: Program, features: Floats, members: Integers, left: Floats, weights: Floats, out: Floats
) -> None:
    """fᵀ·H·g for the rows f and g that have the `left` and these weights at these members."""
    width = members.shape[1]
    local, covariance = np.zeros((len(features), width), features.dtype), new_stack(program, width * width)
    for row in range(len(members)):
        _evaluate_among(program, features, members[row], local, covariance)
        sums = zero(features)
        for a in range(width):
            for b in range(0, width, lanes(features)):
                sums = sums + load(covariance, a * width + b) * load(weights, row * width + b) * left[row, a]
        out[row] = add_lanes(sums)


@inlined
def _evaluate_among(program: Program, features: Floats, group: Integers, local: Floats, stack: Floats) -> None:
    """The kernel between all of the group's points, whose features are gathered in `local`."""
    for feature in range(len(features)):
        for a in range(len(group)):
            local[feature, a] = item(features, feature * features.shape[1] + group[a])
    evaluate(program, local, 0, len(group), local, 0, len(group), stack)


@jit
def sparse_rows(
    indptr: Integers,
    indices: Integers,
    data: Floats,
    offsets: Integers,
    members: Integers,
    weights: Floats,
    variances: Floats,
    start: int,
    stop: int,
) -> None:
    """Rows for a sorted CSR matrix, on the CSR pattern (offsets, members), sorted and lower."""
    widest = 1
    for row in range(start, stop):
        widest = max(widest, offsets[row + 1] - offsets[row])
    widest += MAX_LANES
    covariance, row_weights = np.zeros(widest * widest), np.zeros(widest)
    for row in range(start, stop):
        first, size = offsets[row], offsets[row + 1] - offsets[row]
        width = -(-size // lanes(data)) * lanes(data)
        for at in range(0, size * width, lanes(data)):
            store(covariance, at, zero(data))
        for a in range(size):
            at, end = indptr[members[first + a]], indptr[members[first + a] + 1]
            for b in range(a, size):
                at = _seek(indices, at, end, members[first + b])
                if at < end and indices[at] == members[first + b]:
                    covariance[a * width + b] = data[at]
        variances[row] = _regress(covariance, width, size, row_weights)
        for a in range(size):
            weights[first + a] = row_weights[a]


@inlined
def _seek(indices: Integers, at: int, end: int, column: int) -> int:
    """The first position from `at` whose index is not under `column`. Bisects, as a row may be nearly full."""
    while end - at > 8:
        middle = (at + end) // 2
        at, end = (middle + 1, end) if indices[middle] < column else (at, middle)
    while at < end and indices[at] < column:
        at += 1
    return at


@jit
def _regress(matrix: Floats, width: int, size: int, weights: Floats) -> float:
    """Factorise the upper triangle in place and solve for the row. Returns the last pivot, or a failed one."""
    step = lanes(matrix)
    pivot = 0.0
    for i in range(size):
        start, done = i - i % step, i - i % 4
        for column in range(start, size if i == done and i else 0, step):
            _update_four(matrix, width, i, column)
        for column in range(start, size if i > done else 0, step):
            left = load(matrix, i * width + column)
            for k in range(done, i):
                left = left - load(matrix, k * width + column) * item(matrix, k * width + i)
            store(matrix, i * width + column, left)
        pivot = float(item(matrix, i * width + i))
        if not pivot > 0:
            return pivot
        scale = 1 / math.sqrt(pivot)
        for column in range(start, size, step):
            store(matrix, i * width + column, load(matrix, i * width + column) * scale)
        # Lanes left of the diagonal hold leftovers that would grow row by row; the diagonal keeps 1/U_ii.
        for column in range(start, i):
            matrix[np.uintp(i * width + column)] = 0
        matrix[i * width + i] = scale
    for column in range(0, width, step):
        store(weights, column, zero(matrix))
    weights[size - 1] = item(matrix, (size - 1) * (width + 1))
    _substitute(matrix, width, size, size - 1, weights)
    return pivot


@inlined
def _update_four(matrix: Floats, width: int, row: int, column: int) -> None:
    """Take all earlier rows' updates from one vector of the next four rows, which share the loads."""
    z = zero(matrix)
    even = odd = (z, z, z, z)
    for at in range(0, row * width, 2 * width):
        even = _add(even, load(matrix, at + column), _four(matrix, at + row))
        odd = _add(odd, load(matrix, at + width + column), _four(matrix, at + width + row))
    for k in range(4):
        at = (row + k) * width + column
        store(matrix, at, load(matrix, at) - (even[k] + odd[k]))


@inlined
def _four(values: Floats, at: int) -> Any:
    return item(values, at), item(values, at + 1), item(values, at + 2), item(values, at + 3)


@jit
def _subtract_gram(matrix: Floats, width: int, factor: Floats, group: Integers) -> None:
    """Take the dot products of the group's rows of `factor` from the upper triangle, 4×4 at a time."""
    rank = factor.shape[1]
    for a in range(0, width, 4):
        a0, a1, a2, a3 = group[a] * rank, group[a + 1] * rank, group[a + 2] * rank, group[a + 3] * rank
        for b in range(a, width, 4):
            b0, b1, b2, b3 = group[b] * rank, group[b + 1] * rank, group[b + 2] * rank, group[b + 3] * rank
            z = zero(factor)
            s0, s1, s2, s3 = (z, z, z, z), (z, z, z, z), (z, z, z, z), (z, z, z, z)
            for c in range(0, rank, lanes(factor)):
                y = load(factor, b0 + c), load(factor, b1 + c), load(factor, b2 + c), load(factor, b3 + c)
                s0, s1 = _add(s0, load(factor, a0 + c), y), _add(s1, load(factor, a1 + c), y)
                s2, s3 = _add(s2, load(factor, a2 + c), y), _add(s3, load(factor, a3 + c), y)
            at = a * width + b
            for sums in (s0, s1, s2, s3):
                for k in range(4):
                    matrix[np.uintp(at + k)] -= add_lanes(sums[k])
                at += width


@inlined
def _add(sums: Any, x: Any, y: Any) -> Any:
    return sums[0] + x * y[0], sums[1] + x * y[1], sums[2] + x * y[2], sums[3] + x * y[3]

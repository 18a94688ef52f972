"""Kernel entries, a tile at a time.

A kernel is a postfix program over a stack of tiles, so one compiled loop serves every sum and product.
Points are stored one feature to a row, and each leaf of the kernel reads its own rows. Where points lie far apart,
further rows hold what rounding took from each feature, so that differences between close points keep their digits.
"""

from typing import NamedTuple

import numpy as np

from app.core._native.functions import decay, look_up, saturate, sine_squared, sqrt
from app.core._native.jit import inlined, jit
from app.core._native.simd import MAX_LANES, item, lanes, load, load_long, long_lanes, store, zero
from app.core.arrays import Floats, Integers

TILE = 64
_STRIP = 16
# With s the squared distance between features, z = √s, and p their dot product:
GAUSSIAN = 0  # exp(-s)
MATERN_12 = 1  # exp(-z)
MATERN_32 = 2  # (1 + z)·exp(-z)
MATERN_52 = 3  # (1 + z + z²/3)·exp(-z)
TABLE = 4  # the table at `extra`, which covers s from a to b
PERIODIC = 5  # exp(-a·sin²(πz))
POLYNOMIAL = 6  # (p + a)**extra
# Derivatives in the logarithm of a lengthscale that all the features share:
GAUSSIAN_SLOPE = 7  # 2s·exp(-s)
MATERN_SLOPE = 8  # (z + a·z² + b·z³)·exp(-z), with the first term only if a is 0
PERIODIC_SLOPE = 9  # 2a·sin²(πz)·exp(-a·sin²(πz))
SQUARE = 10  # s
ADD = 11
MULTIPLY = 12
DIVIDE = 13  # with 0/0 = 0


class Program(NamedTuple):
    steps: Integers  # a row for each step: operation, first feature, end of features, extra, first remainder or 0
    numbers: Floats  # a row for each step: variance, a, b
    tables: Floats
    depth: int  # tiles on the stack at most


@inlined
def part_of(programs: Program, ends: Integers, k: int) -> Program:
    """One of several that stand end to end. It has the steps from ends[k] to ends[k + 1]."""
    steps, numbers = programs.steps[ends[k] : ends[k + 1]], programs.numbers[ends[k] : ends[k + 1]]
    return Program(steps, numbers, programs.tables, programs.depth)


@jit
def new_stack(program: Program, size: int) -> Floats:
    """Room to evaluate tiles of up to `size` entries, starting on a cache line."""
    raw = np.empty(program.depth * size + MAX_LANES, program.tables.dtype)
    return raw[(-np.intp(raw.ctypes.data) % 64) // raw.itemsize :]


@jit
def evaluate(
    program: Program, left: Floats, i: int, rows: int, right: Floats, j: int, columns: int, stack: Floats
) -> None:
    """Leave k(left[:, i:i+rows], right[:, j:j+columns]) at the start of the stack, row by row.

    `rows` is a multiple of 4, and `columns` of the vector length.
    """
    # A strip stays in the fastest cache from one step to the next; a whole tile would not.
    for a in range(0, rows, _STRIP):
        strip = min(_STRIP, rows - a)
        size, top = strip * columns, a * columns
        for step in range(len(program.steps)):
            operation, first, end = program.steps[step, 0], program.steps[step, 1], program.steps[step, 2]
            if operation >= ADD:
                top -= size
                _merge(operation, program.numbers[step, 0], stack, top - size, size)
            else:
                dot, apart = operation == POLYNOMIAL, program.steps[step, 4] - first
                if program.steps[step, 4]:
                    _compare(False, left, i + a, strip, right, j, columns, (first, end, apart), True, stack, top)
                else:
                    _compare(dot, left, i + a, strip, right, j, columns, (first, end, 0), False, stack, top)
                _profile(program, step, stack, top, top + size)
                top += size


@jit
def cross(program: Program, left: Floats, start: int, right: Floats, first: int, out: Floats) -> None:
    """out[a, b] = k(left[:, start + a], right[:, first + b]). Both may be read up to a tile past their part."""
    stack = new_stack(program, TILE * TILE)
    for i in range(0, out.shape[0], TILE):
        rows = min(TILE, out.shape[0] - i)
        for j in range(0, out.shape[1], TILE):
            columns = min(TILE, out.shape[1] - j)
            width = -(-columns // MAX_LANES) * MAX_LANES
            evaluate(program, left, start + i, -(-rows // 4) * 4, right, first + j, width, stack)
            for a in range(rows):
                for b in range(columns):
                    out[np.uintp(i + a), np.uintp(j + b)] = item(stack, a * width + b)


@inlined
def _compare(
    dot: bool,
    left: Floats,
    i: int,
    rows: int,
    right: Floats,
    j: int,
    columns: int,
    features: tuple[int, int, int],
    split: bool,
    stack: Floats,
    top: int,
) -> None:
    """Dot products, or squared distances from differences: |x|² + |y|² − 2x·y would cancel.

    `features` holds the first row, the end of the rows and, if they are `split`, how far on their remainders lie.
    """
    first, end, apart = features
    for a in range(0, rows, 4):
        for b in range(0, columns, lanes(stack)):
            s0 = s1 = s2 = s3 = zero(stack)
            for feature in range(first, end):
                y = load(right, feature * right.shape[1] + j + b)
                at = feature * left.shape[1] + i + a
                x0, x1, x2, x3 = item(left, at), item(left, at + 1), item(left, at + 2), item(left, at + 3)
                if dot:
                    s0, s1, s2, s3 = s0 + y * x0, s1 + y * x1, s2 + y * x2, s3 + y * x3
                else:
                    d0, d1, d2, d3 = y - x0, y - x1, y - x2, y - x3
                    if split:
                        y, at = load(right, (feature + apart) * right.shape[1] + j + b), at + apart * left.shape[1]
                        d0, d1 = d0 + (y - item(left, at)), d1 + (y - item(left, at + 1))
                        d2, d3 = d2 + (y - item(left, at + 2)), d3 + (y - item(left, at + 3))
                    s0, s1, s2, s3 = s0 + d0 * d0, s1 + d1 * d1, s2 + d2 * d2, s3 + d3 * d3
            at = top + a * columns + b
            store(stack, at, s0)
            store(stack, at + columns, s1)
            store(stack, at + 2 * columns, s2)
            store(stack, at + 3 * columns, s3)


@inlined
def _profile(program: Program, step: int, stack: Floats, start: int, stop: int) -> None:
    operation, extra = program.steps[step, 0], program.steps[step, 3]
    variance, a, b = program.numbers[step, 0], program.numbers[step, 1], program.numbers[step, 2]
    width = long_lanes(stack)
    if operation == GAUSSIAN:
        for at in range(start, stop, width):
            store(stack, at, decay(saturate(load_long(stack, at))) * variance)
    elif operation <= MATERN_52:
        linear = variance if operation >= MATERN_32 else 0.0
        quadratic = variance / 3 if operation == MATERN_52 else 0.0
        for at in range(start, stop, width):
            z = saturate(sqrt(load_long(stack, at)))
            store(stack, at, decay(z) * ((z * quadratic + linear) * z + variance))
    elif operation == TABLE:
        tables = program.tables
        for at in range(start, stop, lanes(stack)):
            store(stack, at, look_up(tables, extra, a, b, load(stack, at)) * variance)
    elif operation == PERIODIC:
        for at in range(start, stop, width):
            store(stack, at, decay(saturate(sine_squared(sqrt(load_long(stack, at))) * a)) * variance)
    elif operation in (GAUSSIAN_SLOPE, PERIODIC_SLOPE):
        for at in range(start, stop, width):
            s = load_long(stack, at)
            s = saturate(s if operation == GAUSSIAN_SLOPE else sine_squared(sqrt(s)) * a)
            store(stack, at, decay(s) * s * (2 * variance))
    elif operation == MATERN_SLOPE:
        for at in range(start, stop, width):
            z = saturate(sqrt(load_long(stack, at)))
            store(stack, at, decay(z) * ((z * b + a) * z + (0.0 if a else 1.0)) * z * variance)
    elif operation == POLYNOMIAL:
        for at in range(start, stop, width):
            base = load_long(stack, at) + a
            power = base * variance
            for _ in range(extra - 1):
                power = power * base
            store(stack, at, power)


@inlined
def _merge(operation: int, variance: float, stack: Floats, start: int, size: int) -> None:
    if operation == DIVIDE:
        least = np.finfo(stack.dtype).tiny
        for at in range(start, start + size, lanes(stack)):
            store(stack, at, load(stack, at) / (load(stack, at + size) + least))
        return
    for at in range(start, start + size, lanes(stack)):
        x, y = load(stack, at), load(stack, at + size)
        store(stack, at, (x + y if operation == ADD else x * y) * variance)

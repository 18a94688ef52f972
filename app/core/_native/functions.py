"""Elementary functions and table look-up on SIMD vectors, accurate to the float type's rounding."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numpy.polynomial import Chebyshev, Polynomial

from app.core._native.jit import intrinsic
from app.core._native.simd import INDEX, Vector, address, pick

# A table holds one polynomial of TABLE_TERMS coefficients for each of 2**TABLE_BITS pieces of an octave.
TABLE_TERMS = 8
TABLE_BITS = 5

_MANTISSA = {32: 23, 64: 52}
# exp(-x) stops falling here, far below rounding. Values that went on to underflow would slow every
# product and factorisation they enter.
_LARGEST_EXPONENT = {32: 32.0, 64: 64.0}


def _economise(taylor: list[float], domain: list[float], terms: int) -> list[float]:
    short = Polynomial(taylor).convert(domain=domain, kind=Chebyshev).truncate(terms)
    return [float(c) for c in short.convert(kind=Polynomial).coef]


# 2**f = 1 + f·p(f) for |f| <= 1/2, so that exp(0) is exactly 1.
_POWER = [math.log(2) ** k / math.factorial(k) for k in range(1, 20)]
_EXP2 = {bits: [1.0, *_economise(_POWER, [-0.5, 0.5], terms)] for bits, terms in ((32, 6), (64, 11))}
# sin(π·f) = f·p(f²) for |f| <= 1/2.
_SINE = _economise([(-1) ** k * np.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(16)], [0, 0.25], 9)


def _polynomial(vector: Vector, builder: Any, coefficients: list[Any], x: Any) -> Any:
    result = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        result = vector.call(builder, "fmuladd", result, x, coefficient)
    return result


def _clip(builder: Any, x: Any, comparison: str, bound: Any) -> Any:
    return builder.select(builder.fcmp_ordered(comparison, x, bound), x, bound)


@intrinsic
def sqrt(_: Any, vector: Any) -> Any:
    return vector(vector), lambda context, builder, _, arguments: vector.call(builder, "sqrt", *arguments)


@intrinsic
def excess(_: Any, vector: Any, radius: Any) -> Any:
    """max(|x| − radius, 0)."""

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        beyond = builder.fsub(vector.call(builder, "fabs", arguments[0]), arguments[1])
        return _clip(builder, beyond, ">", vector.constant(0.0))

    return vector(vector, radius), build


@intrinsic
def below(_: Any, vector: Any, bound: Any) -> Any:
    """A bit for each lane that is under the bound, the first lane lowest."""

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        flags = builder.fcmp_ordered("<", arguments[0], vector.widen(context, builder, arguments[1], bound))
        return builder.zext(builder.bitcast(flags, ir.IntType(vector.lanes)), ir.IntType(64))

    return types.int64(vector, bound), build


@intrinsic
def if_below(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """In each lane, `then` if left < right."""

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *arguments[:2]), *arguments[2:])

    return then(left, right, then, otherwise), build


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    return bits(bits), lambda context, builder, _, arguments: builder.cttz(arguments[0], ir.IntType(1)(True))


@intrinsic
def saturate(_: Any, vector: Any) -> Any:
    """x, held within the range that `decay` accepts."""
    limit = vector.constant(_LARGEST_EXPONENT[vector.dtype.bitwidth])
    return vector(vector), lambda context, builder, _, arguments: _clip(builder, arguments[0], "<", limit)


@intrinsic
def decay(_: Any, vector: Any) -> Any:
    """exp(-x) for a saturated x >= 0, as 2**k · 2**f with k whole and |f| <= 1/2."""
    bits = vector.dtype.bitwidth
    rate = vector.constant(-1 / math.log(2))
    # Adding this rounds to a whole number and leaves it in the lowest bits.
    rounder = vector.constant(1.5 * 2.0 ** _MANTISSA[bits])

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        rounded = vector.call(builder, "fmuladd", arguments[0], rate, rounder)
        f = vector.call(builder, "fmuladd", arguments[0], rate, builder.fsub(rounder, rounded))
        power = _polynomial(vector, builder, [vector.constant(c) for c in _EXP2[bits]], f)
        k = builder.shl(builder.bitcast(rounded, vector.integers), vector.constant(_MANTISSA[bits]))
        return builder.bitcast(builder.add(builder.bitcast(power, vector.integers), k), vector.floats)

    return vector(vector), build


@intrinsic
def sine_squared(_: Any, vector: Any) -> Any:
    """sin²(π·x)."""

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        f = builder.fsub(arguments[0], vector.call(builder, "rint", arguments[0]))
        square = builder.fmul(f, f)
        sine = builder.fmul(f, _polynomial(vector, builder, [vector.constant(c) for c in _SINE], square))
        return builder.fmul(sine, sine)

    return vector(vector), build


@intrinsic
def look_up(_: Any, table: Any, start: Any, low: Any, high: Any, vector: Any) -> Any:
    """Evaluate the piecewise polynomial at `table[start:]`, whose pieces run from `low`, a power of 2.

    The argument is clipped to [low, high]. Its exponent and leading mantissa bits pick the piece; the other
    bits, as a fraction of the octave measured from the piece's middle, are the polynomial's variable.
    """
    drop = _MANTISSA[vector.dtype.bitwidth] - TABLE_BITS

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        bottom, top = (vector.widen(context, builder, bound, types.float64) for bound in arguments[2:4])
        x = _clip(builder, _clip(builder, arguments[4], "<", top), ">", bottom)
        bits = builder.bitcast(x, vector.integers)
        piece = builder.lshr(builder.sub(bits, builder.bitcast(bottom, vector.integers)), vector.constant(drop))
        rest = builder.and_(bits, vector.constant(2**drop - 1))
        rest = builder.or_(rest, builder.bitcast(vector.constant(1.0), vector.integers))
        u = builder.fsub(builder.bitcast(rest, vector.floats), vector.constant(1 + 0.5 ** (TABLE_BITS + 1)))
        first = address(context, builder, table, *arguments[:2])
        return _polynomial(vector, builder, _coefficients(vector, builder, first, piece), u)

    return vector(table, types.intp, types.float64, types.float64, vector), build


def _coefficients(vector: Vector, builder: Any, first: Any, piece: Any) -> list[Any]:
    """Load each lane's row of coefficients and transpose: several times faster than gather instructions."""
    rows = builder.bitcast(first, ir.VectorType(vector.floats.element, TABLE_TERMS).as_pointer())
    width = vector.lanes
    parts = [
        builder.load(builder.gep(rows, [builder.extract_element(piece, INDEX(lane))]), align=1)
        for lane in range(width)
    ]
    if width > TABLE_TERMS:
        parts = [pick(builder, parts[at], parts[at + 1], range(width)) for at in range(0, width, 2)]
    else:
        starts = range(0, TABLE_TERMS, width)
        parts = [pick(builder, row, row, range(at, at + width)) for row in parts for at in starts]
    for _ in range(TABLE_TERMS.bit_length() - 1):
        parts = [
            pick(builder, parts[at], parts[at + 1], range(parity, 2 * width, 2))
            for parity in (0, 1)
            for at in range(0, TABLE_TERMS, 2)
        ]
    return parts

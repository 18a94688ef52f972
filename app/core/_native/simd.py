"""A SIMD vector type for Numba.

LLVM's auto-vectoriser keeps to 256 bits on AVX-512 machines and gives up on table look-ups, so the hot
loops name their vectors. A vector has the array's float type; `+`, `-`, `*` and `/` work on it, with scalars
broadcast. Offsets count elements from the start of a C-contiguous array.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils, codegen
from numba.extending import lower_builtin, models, register_model, type_callable

from app.core._native.jit import intrinsic

# NUMBA_CPU_NAME=generic empties the features, which lets any machine run the narrower vectors.
_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
_REGISTER_BITS = 512 if "+avx512f" in _FEATURES else 256
# A register's length divides this, so arrays padded to it suit any machine and either float type.
MAX_LANES = 16
# Columns and rows that a block product handles at once: as many as leave all their sums in registers.
PANEL = {bits: 16 if _REGISTER_BITS == 512 else 512 // bits for bits in (32, 64)}
PANEL_ROWS = 8 if _REGISTER_BITS == 512 else 4
INDEX = ir.IntType(32)


class Vector(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype = dtype
        self.lanes = lanes
        self.floats = ir.VectorType(ir.DoubleType() if dtype.bitwidth == 64 else ir.FloatType(), self.lanes)
        self.integers = ir.VectorType(ir.IntType(dtype.bitwidth), self.lanes)
        super().__init__(f"Vector({dtype}, {lanes})")

    def constant(self, value: float) -> Any:
        kind = self.integers if isinstance(value, int) else self.floats
        return ir.Constant(kind, [value] * self.lanes)

    def call(self, builder: Any, name: str, *arguments: Any) -> Any:
        """Call the LLVM intrinsic of this name, such as sqrt or fmuladd."""
        shape = ir.FunctionType(self.floats, [self.floats] * len(arguments))
        full_name = f"llvm.{name}.v{self.lanes}f{self.dtype.bitwidth}"
        return builder.call(cgutils.get_or_insert_function(builder.module, shape, full_name), arguments)

    def widen(self, context: Any, builder: Any, value: Any, kind: Any) -> Any:
        """The value itself if it is a vector, else the scalar in every lane."""
        if isinstance(kind, Vector):
            return value
        blank = ir.Constant(self.floats, ir.Undefined)
        first = builder.insert_element(blank, context.cast(builder, value, kind, self.dtype), INDEX(0))
        return builder.shuffle_vector(first, blank, ir.Constant(ir.VectorType(INDEX, self.lanes), None))


class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, kind.floats)


register_model(Vector)(_VectorModel)


def _define(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    def typer(left, right):  # type: ignore[no-untyped-def]  # Numba matches this signature literally.
        return next((kind for kind in (left, right) if isinstance(kind, Vector)), None)

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        operands = [signature.return_type.widen(context, builder, *pair) for pair in pairs]
        return getattr(builder, instruction)(*operands, flags=("contract",))

    type_callable(operation)(lambda context: typer)
    for kinds in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
        lower_builtin(operation, *kinds)(lower)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


def address(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [offset])


def _family(length: Callable[[int], int]) -> tuple[Callable[..., Any], ...]:
    """lanes(array), zero(array) and load(array, offset), for a length that depends on the float's bits."""

    def vector_for(array: Any) -> Vector:
        return Vector(array.dtype, length(array.dtype.bitwidth))

    def lanes(_: Any, array: Any) -> Any:
        return types.intp(array), lambda context, *_: context.get_constant(types.intp, vector_for(array).lanes)

    def zero(_: Any, array: Any) -> Any:
        return vector_for(array)(array), lambda *_: vector_for(array).constant(0.0)

    def load(_: Any, array: Any, offset: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pointer = address(context, builder, array, *arguments)
            return builder.load(builder.bitcast(pointer, signature.return_type.floats.as_pointer()), align=1)

        return vector_for(array)(array, types.intp), build

    return intrinsic(lanes), intrinsic(zero), intrinsic(load)


lanes, zero, load = _family(lambda bits: _REGISTER_BITS // bits)
panel_lanes, zero_panel, load_panel = _family(PANEL.__getitem__)
# Four registers at a time hide the latency of a long chain such as a polynomial.
long_lanes, zero_long, load_long = _family(lambda bits: 4 * _REGISTER_BITS // bits)


@intrinsic
def item(_: Any, array: Any, offset: Any) -> Any:
    """One element, without the test for a negative index that ordinary indexing pays for."""

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.load(address(context, builder, array, *arguments))

    return array.dtype(array, types.intp), build


@intrinsic
def floats_at(_: Any, place: Any) -> Any:
    """The float64 numbers from this address on, as an array that neither owns them nor knows their end."""
    kind = types.float64[::1]

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        array, size = context.make_array(kind)(context, builder), context.get_constant(types.intp, 8)
        data, shape = builder.inttoptr(arguments[0], array.data.type), [context.get_constant(types.intp, 0)]
        context.populate_array(array, data=data, shape=shape, strides=[size], itemsize=size, meminfo=None)
        return array._getvalue()

    return kind(types.intp), build


@intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        pointer = address(context, builder, array, *arguments[:2])
        builder.store(arguments[2], builder.bitcast(pointer, vector.floats.as_pointer()), align=1)

    return types.none(array, types.intp, Vector(array.dtype, vector.lanes)), build


@intrinsic
def add_lanes(_: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        value, width = arguments[0], vector.lanes
        while width := width // 2:
            halves = [pick(builder, value, value, range(at, at + width)) for at in (0, width)]
            value = builder.fadd(*halves)
        return builder.extract_element(value, INDEX(0))

    return vector.dtype(vector), build


def pick(builder: Any, first: Any, second: Any, positions: range) -> Any:
    """The given lanes of two vectors laid end to end."""
    mask = ir.Constant(ir.VectorType(INDEX, len(positions)), list(positions))
    return builder.shuffle_vector(first, second, mask)

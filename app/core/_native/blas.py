"""SciPy's BLAS and LAPACK on parts of row-major arrays, in place and without the GIL.

Each matrix is passed as (array, offset of its first element, elements from one row to the next).
Fortran sees the transpose, so a row-major lower triangle is its upper one.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address

from app.core._native.jit import intrinsic, jit
from app.core._native.simd import address
from app.core.arrays import Floats

Part = tuple[Floats, int, int]

_L, _N, _R, _T, _U = b"LNRTU"


def _routine(module: str, name: str) -> Any:
    """Bind by symbol name: an address compiled into the code would keep it from being cached."""
    symbol = f"logdet_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{module}", name))

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointers = []
        for kind, value in zip(signature.args[0], cgutils.unpack_tuple(builder, arguments[0]), strict=True):
            if isinstance(kind, types.BaseTuple):
                array, offset, value = cgutils.unpack_tuple(builder, value)
                pointers.append(address(context, builder, kind[0], array, offset))
                kind = kind[2]
            if isinstance(kind, types.Array):
                pointers.append(context.make_array(kind)(context, builder, value).data)
            else:
                # A letter travels as an integer too: on little-endian machines its byte comes first.
                target = types.float64 if isinstance(kind, types.Float) else types.int32
                pointers.append(cgutils.alloca_once_value(builder, context.cast(builder, value, kind, target)))
        shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        function = cgutils.get_or_insert_function(builder.module, shape, symbol)
        builder.call(function, [builder.bitcast(pointer, cgutils.voidptr_t) for pointer in pointers])

    return intrinsic(lambda _, arguments: (types.none(arguments), build))


_dgemm = _routine("blas", "dgemm")
_dsyrk = _routine("blas", "dsyrk")
_dtrsm = _routine("blas", "dtrsm")
_dpotrf = _routine("lapack", "dpotrf")


@jit
def cholesky(a: Part, size: int) -> int:
    """Replace the lower triangle by its factor. Returns 0, or the first failed pivot counted from 1."""
    status = np.zeros(1, np.int32)
    _dpotrf((_U, size, a, status))
    return int(status[0])


@jit
def divide(b: Part, factor: Part, rows: int, size: int) -> None:
    """B ← B·L⁻ᵀ, for B rows×size and L lower triangular."""
    _dtrsm((_L, _U, _T, _N, size, rows, 1.0, factor, b))


@jit
def subtract_product(c: Part, a: Part, b: Part, rows: int, columns: int, depth: int) -> None:
    """C ← C − A·Bᵀ, for A rows×depth and B columns×depth."""
    _dgemm((_T, _N, columns, rows, depth, -1.0, b, a, 1.0, c))


@jit
def solve_transposed(b: Part, factor: Part, size: int, columns: int) -> None:
    """B ← U⁻¹·B, for B size×columns and U upper triangular."""
    _dtrsm((_R, _L, _N, _N, columns, size, 1.0, factor, b))


@jit
def subtract_inner(c: Part, a: Part, b: Part, rows: int, columns: int, depth: int, kept: float) -> None:
    """C ← kept·C − Aᵀ·B, for A depth×rows and B depth×columns."""
    _dgemm((_N, _T, columns, rows, depth, -1.0, b, a, kept, c))


@jit
def subtract_outer(c: Part, a: Part, b: Part, rows: int, columns: int, depth: int, kept: float) -> None:
    """C ← kept·C − A·B, for A rows×depth and B depth×columns."""
    _dgemm((_N, _N, columns, rows, depth, -1.0, b, a, kept, c))


@jit
def negated_gram(c: Part, a: Part, columns: int, depth: int) -> None:
    """The upper triangle of C ← −Aᵀ·A, for A depth×columns."""
    _dsyrk((_L, _N, columns, depth, -1.0, a, 0.0, c))

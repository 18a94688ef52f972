"""From stored entries to a whole matrix. SciPy trusts its indices, so everything is checked first."""

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from app.errors import InputError
from app.inputs.compression import compress
from app.inputs.limits import Limits

Triangle = Literal["lower", "upper"]

# Two halves written from one matrix may differ by the rounding of whatever computed them.
_HALVES_RTOL = 1e-12
_BLOCK_ENTRIES = 2**20


def assemble(
    n: int,
    row: ArrayLike,
    col: ArrayLike,
    data: ArrayLike,
    *,
    index_base: int,
    named_from: int | None = None,
    triangle: Triangle | Literal["either"] | None,
    limits: Limits,
) -> sparse.csr_array:
    """The n×n matrix of these entries: float64, repeats summed, indices sorted, no stored zeros.

    With `triangle`, that half is mirrored; the other must be empty or its mirror image. "either" is for
    files that declare themselves symmetric, where each pair may be stored on either side. Messages count
    from `named_from`, where the file's users count otherwise than the indices do.
    """
    check_size(n, limits)
    rows, cols, values = _vector(row, "row"), _vector(col, "col"), _vector(data, "data")
    if not len(rows) == len(cols) == len(values):
        raise InputError(
            "length_mismatch",
            f"There are {len(rows):,} row indices, {len(cols):,} column indices and {len(values):,} values. "
            "Send one of each for every entry.",
        )
    limits.check("max_entries", len(values), "The number of entries")
    rows, cols = _indices(rows, "row", n, index_base), _indices(cols, "column", n, index_base)
    base = index_base if named_from is None else named_from
    with np.errstate(over="ignore", invalid="ignore"):
        values = values.astype(np.float64, copy=False)
    if not np.isfinite(values).all():
        k = int(np.argmin(np.isfinite(values)))
        raise _not_finite(rows[k] + base, cols[k] + base, values[k], base)

    one_half = triangle is not None and _is_one_half(triangle, (rows > cols).any(), (rows < cols).any())
    matrix = compress(n, rows, cols, values, mirror=one_half)
    if not np.isfinite(matrix.data).all():
        k = int(np.argmin(np.isfinite(matrix.data)))
        i, j = _position(matrix, k)
        raise InputError(
            "not_finite",
            f"The repeated entries at ({i + base}, {j + base}) overflow when summed. Scale the matrix down.",
        )
    if triangle is not None and not one_half:
        matrix = _mirror(matrix, triangle, base)
    if not matrix.data.all():
        matrix.eliminate_zeros()
    return matrix


def mirror(matrix: sparse.csr_array | NDArray[np.float64], triangle: Triangle | None) -> Any:
    """A matrix that was already read and checked, with one half mirrored."""
    if triangle is None:
        return matrix
    return mirror_dense(matrix, triangle) if isinstance(matrix, np.ndarray) else _mirror(matrix, triangle, 0)


def mirror_dense(
    array: NDArray[np.float64], triangle: Triangle | Literal["either"] | None, *, index_base: int = 0
) -> NDArray[np.float64]:
    """The square array with one half mirrored. The other must be zero, or the mirror image already."""
    if triangle is None:
        return array
    check_square(*array.shape)
    check_finite(array, index_base)
    is_upper = triangle == "upper" or (triangle == "either" and not np.tril(array != 0, -1).any())
    source = array.T if is_upper else array
    n = len(source)
    whole, root = np.empty((n, n)), np.sqrt(np.abs(source.diagonal()))
    other_half_used, mismatch = False, None
    # By blocks of rows, as a dense matrix leaves no room for temporaries of its own size.
    step = max(1, _BLOCK_ENTRIES // n)
    for start in range(0, n, step):
        given, mirrored = source[start : start + step], source.T[start : start + step]
        other = np.arange(n) > np.arange(start, start + len(given))[:, None]
        whole[start : start + step] = np.where(other, mirrored, given)
        other_half_used |= bool(given[other].any())
        scale = np.outer(root[start : start + step], root)
        if mismatch is None and (differ := other & _differ(given, mirrored, scale)).any():
            i, j = divmod(int(np.argmax(differ)), n)
            mismatch = (start + i, j)
    if other_half_used and mismatch is not None:
        i, j = mismatch
        raise _halves_disagree(i + index_base, j + index_base, array[i, j], array[j, i], triangle, index_base)
    return whole


def expand_pointers(starts: ArrayLike, n: int, count: int, base: int, name: str) -> NDArray[Any]:
    """The row or column of each of `count` values, from where each starts. SciPy would crash on a broken list."""
    indptr = np.asarray(starts, np.float64)
    if len(indptr) != n + 1:
        fault = f"has length {len(indptr):,}"
    elif indptr[0] != base:
        fault = f"starts at {indptr[0]:.16g} while `index_base` is {base}"
    elif (bad := (indptr[1:] < indptr[:-1]) | (indptr[1:] != np.floor(indptr[1:]))).any():
        k = int(np.argmax(bad)) + 1
        fault = f"goes from {indptr[k - 1]:.16g} to {indptr[k]:.16g} at position {k}"
    elif indptr[-1] != count + base:
        fault = f"ends at {indptr[-1]:.16g}"
    else:
        places = np.arange(base, n + base, dtype=np.int32 if n < 2**31 - 1 else np.int64)
        return np.repeat(places, np.diff(indptr).astype(np.int64))
    raise InputError(
        "invalid_indptr",
        f"{name} {fault}. It must be n + 1 = {n + 1:,} whole numbers that never decrease, from {base} to that "
        f"plus the number of values ({count + base:,}). Build or save the matrix again.",
    )


def real_part(values: NDArray[Any]) -> NDArray[Any]:
    """The values, if none has an imaginary part."""
    if values.dtype.kind == "c" and (imaginary := values.imag != 0).any():
        raise complex_matrix("A stored value", values.imag.flat[imaginary.argmax()])
    return values.real


def complex_matrix(place: str, imaginary: float) -> InputError:
    return InputError(
        "complex_matrix",
        f"{place} has the imaginary part {imaginary}, and complex matrices are not supported. "
        "For a Hermitian A + iB, send the real [[A, -B], [B, A]] and halve the result.",
    )


def check_finite(array: NDArray[np.float64], index_base: int) -> None:
    if not np.isfinite(array).all():
        i, j = divmod(int(np.argmin(np.isfinite(array))), len(array))
        raise _not_finite(i + index_base, j + index_base, array[i, j], index_base)


def check_size(n: int, limits: Limits) -> None:
    """Refuse a matrix with no rows, or too many."""
    if n < 1:
        raise InputError("empty_matrix", "The matrix has no rows. Send one of size 1 or more.")
    limits.check("max_n", n, "The size of the matrix")


def check_square(*shape: int) -> None:
    """Refuse any shape but n×n with n ≥ 1."""
    if len(shape) != 2 or shape[0] != shape[1]:
        raise InputError(
            "not_square",
            f"The matrix is {'×'.join(map(str, shape))}, and only a square one has a determinant. "
            "If its rows are points, send them as a table in `points`, with a `kernel`. If they are its "
            "entries, name the row, the column and any value in `columns`.",
        )
    if shape[0] < 1:
        raise InputError("empty_matrix", "The matrix has no rows. Send one of size 1 or more.")


def _not_finite(i: int, j: int, value: float, index_base: int) -> InputError:
    return InputError(
        "not_finite",
        f"Entry ({i}, {j}), counting from {index_base}, is {value}. Every entry must be a finite number.",
    )


def _vector(values: ArrayLike, name: str) -> NDArray[Any]:
    refusal = InputError("invalid_entries", f"`{name}` must be a flat list of real numbers that fit 64 bits.")
    try:
        array = np.asarray(values)
    except (ValueError, TypeError, OverflowError):
        raise refusal from None
    if array.ndim != 1 or array.dtype.kind not in "biuf":
        raise refusal
    return array


def _indices(given: NDArray[Any], name: str, n: int, base: int) -> NDArray[Any]:
    """The indices counted from 0, in the narrowest type SciPy uses."""
    if given.dtype.kind == "f" and (fractional := given != np.floor(given)).any():
        k = int(np.argmax(fractional))
        raise InputError(
            "invalid_index",
            f"Entry {k + 1:,} of {len(given):,} has {name} index {given[k]}. Indices must be whole numbers.",
        )
    if len(given) and (given.min().item() < base or given.max().item() >= n + base):
        k = int(np.argmax((given < base) | (given >= n + base)))
        remedy = "Correct the index or the size."
        if given[k] == (0 if base else n):
            remedy = f"If the indices count from {1 - base}, set `index_base` to {1 - base}."
        raise InputError(
            "index_out_of_range",
            f"Entry {k + 1:,} of {len(given):,} has {name} index {given[k]:.16g}, "
            f"outside {base} to {n - 1 + base}. {remedy}",
        )
    indices = given.astype(np.int32 if n < 2**31 else np.int64, copy=False)
    return indices - base if base else indices


def _mirror(matrix: sparse.csr_array, triangle: Triangle | Literal["either"], base: int) -> sparse.csr_array:
    rows, used = _row_of_entries(matrix), matrix.data != 0
    lower, upper = (used & (rows > matrix.indices)).any(), (used & (rows < matrix.indices)).any()
    del rows, used
    if not (lower or upper):
        return matrix
    transpose = matrix.T.tocsr()
    if _is_one_half(triangle, lower, upper) or (
        triangle == "either" and not _stores_a_pair_twice(matrix, transpose)
    ):
        transpose.data[transpose.indices == _row_of_entries(transpose)] = 0
        return matrix + transpose

    difference = matrix - transpose
    if difference.nnz:
        i, j = _row_of_entries(difference), difference.indices
        here, there, root = matrix[i, j], matrix[j, i], np.sqrt(np.abs(matrix.diagonal()))
        if (differ := _differ(here, there, root[i] * root[j])).any():
            k = int(np.argmax(differ))
            raise _halves_disagree(i[k] + base, j[k] + base, here[k], there[k], triangle, base)
    return matrix


def _is_one_half(triangle: Triangle | Literal["either"], lower: np.bool_, upper: np.bool_) -> bool:
    """Given which sides of the diagonal hold entries."""
    return {"lower": not upper, "upper": not lower, "either": not (lower and upper)}[triangle]


def _stores_a_pair_twice(matrix: sparse.csr_array, transpose: sparse.csr_array) -> bool:
    """Whether some (i, j) and (j, i) are both stored, if only as zeros. Then both halves are meant."""
    first, second = (
        sparse.csr_array((m.indices != _row_of_entries(m), m.indices, m.indptr), shape=m.shape)
        for m in (matrix, transpose)
    )
    return bool(first.multiply(second).count_nonzero())


def _row_of_entries(matrix: sparse.csr_array) -> NDArray[Any]:
    return np.repeat(np.arange(matrix.shape[0], dtype=matrix.indices.dtype), np.diff(matrix.indptr))


def _position(matrix: sparse.csr_array, k: int) -> tuple[int, int]:
    return int(np.searchsorted(matrix.indptr, k, side="right")) - 1, int(matrix.indices[k])


def _differ(a: NDArray[np.float64], b: NDArray[np.float64], scale: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Whether a and b differ beyond rounding, which follows the diagonal's `scale` where terms cancelled."""
    with np.errstate(over="ignore", invalid="ignore"):
        return ~(np.abs(a - b) <= _HALVES_RTOL * np.maximum(np.maximum(np.abs(a), np.abs(b)), scale))


def _halves_disagree(i: int, j: int, here: float, there: float, triangle: str, base: int) -> InputError:
    found = f"entry ({i}, {j}) is {float(here)} and entry ({j}, {i}) is {float(there)}, counting from {base}"
    if triangle == "either":
        return InputError(
            "not_symmetric",
            f"The file is marked symmetric but holds both triangles, and they disagree: {found}. "
            "Store one triangle only.",
        )
    return InputError(
        "triangle_mismatch",
        f"`triangle` is {triangle}, but the other half holds entries that do not mirror it: {found}. "
        "Name the half that is stored, or send that half only.",
    )

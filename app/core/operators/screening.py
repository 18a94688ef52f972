"""Checks that a stored matrix must pass before any product is trusted."""

from typing import Any

import numpy as np
import scipy.sparse

from app.core._native import screening as loops
from app.core.arrays import Floats
from app.core.interface.refusals import not_positive_definite
from app.errors import InputError

# Relative to the diagonal. Halves rounded apart in single precision or to seven digits pass; they are then
# averaged, which moves the log-determinant by about the square of this.
_ASYMMETRY = 1e-6
_ROUNDING = 1 + 1e-12


def symmetric(matrix: Any) -> Any:
    """The matrix made exactly symmetric, for one that need not be definite."""
    return _inspected(matrix, np.abs(matrix.diagonal()), 0.0, _ASYMMETRY)[0]


def screen(
    matrix: Any, diagonal: Floats, shift: float | Floats, precision: float
) -> tuple[Any, bool | None, Floats, float]:
    """The matrix made exactly symmetric, whether it is semidefinite where that shows, and its Gershgorin radii.

    One that was computed in a low `precision`, as an inverse in float32, may have halves that differ by many
    roundings. Its entries are then no better than that difference, which is the last result.
    """
    matrix, worst, sums = _inspected(matrix, diagonal, shift, max(_ASYMMETRY, min(1e4 * precision, 1e-2)))
    error = float(worst[loops.ASYMMETRY][0]) if worst[loops.ASYMMETRY][0] > _ASYMMETRY else 0.0
    score, i, j = worst[loops.MINOR]
    if score > 1 + 2 * max(_ASYMMETRY, error) and (diagonal + shift).min() > 0:
        raise not_positive_definite(
            f"the entry {_entry(matrix, i, j)} {_BASE}, which outweighs the diagonal of its row and column"
        )
    if diagonal.min() < 0 or worst[loops.UNSHIFTED_MINOR][0] > _ROUNDING:
        return matrix, False, sums, error
    return matrix, True if np.all(sums <= diagonal * _ROUNDING) else None, sums, error


def _inspected(
    matrix: Any, diagonal: Floats, shift: float | Floats, allowed: float
) -> tuple[Any, list[tuple[float, int, int]], Floats]:
    report, sums = np.zeros((4, 3)), np.zeros(len(diagonal))
    measures = np.sqrt(np.maximum(diagonal + shift, 0)), np.sqrt(np.maximum(diagonal, 0)), report, sums
    if scipy.sparse.issparse(matrix):
        loops.inspect_sparse(matrix.indptr, matrix.indices, matrix.data, *measures)
    else:
        loops.inspect_dense(matrix, *measures)
    worst = [(score, int(i), int(j)) for score, i, j in report]
    for i in np.flatnonzero(~np.isfinite(diagonal))[:1]:
        worst[loops.NOT_FINITE] = (1, i, i)

    score, i, j = worst[loops.NOT_FINITE]
    if score:
        raise InputError("not_finite", f"The entry {_entry(matrix, i, j)} {_BASE}. Send finite numbers only.")
    score, i, j = worst[loops.ASYMMETRY]
    if score > allowed:
        raise _not_symmetric(matrix, i, j)
    return matrix / 2 + matrix.T / 2 if score else matrix, worst, sums


_BASE = "(counting from 1)"


def _entry(matrix: Any, i: int, j: int) -> str:
    return f"({i + 1}, {j + 1}) is {matrix[i, j]:.12g}"


def _not_symmetric(matrix: Any, i: int, j: int) -> InputError:
    remedy = "Send a symmetric matrix, such as (H + Hᵀ)/2; if only one half is stored, set `triangle`."
    entries = scipy.sparse.coo_array(matrix)
    for half, other in (("lower", entries.row < entries.col), ("upper", entries.row > entries.col)):
        if not other.any():
            remedy = f"Only the {half} half is stored: set `triangle` to {half} to mirror it."
    return InputError(
        "not_symmetric",
        f"The matrix is not symmetric: the entry {_entry(matrix, i, j)} but {_entry(matrix, j, i)} {_BASE}. "
        + remedy,
    )

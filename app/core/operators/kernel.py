"""A kernel matrix that is never stored."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from app.core import elsewhere
from app.core.arrays import EPS, Floats, Integers, aligned_zeros, round_up
from app.core.kernel import Kernel
from app.core.loops import product, tiles
from app.core.loops.ordering import spatial_order
from app.core.loops.simd import PANEL
from app.core.operators.base import Operator
from app.core.operators.formula import Formula
from app.core.operators.tiling import Task, Tiling, plan_tiles
from app.core.parallel import for_each, spans, total
from app.errors import InputError

# More columns than this at once would push a task's share of the block out of the cache.
_WIDEST_BLOCK = 128


@dataclass(frozen=True)
class KernelMatrix:
    """H[i, j] = kernel(points[i], points[j]), for n rows of d numbers, or a flat list where d = 1."""

    kernel: Kernel
    points: ArrayLike


@dataclass(frozen=True)
class Precision:
    """The matrix in one float type, less tiles of Frobenius norm up to `allowed`."""

    formula: Formula
    program: tiles.Program
    #: The rows that the program reads; and in float64 the features alone, by which tiles are found to be far apart.
    features: Floats
    places: Floats
    allowed: float
    #: Leave out the tiles that this one does.
    tiled_as: "Precision | None" = None

    @property
    def dtype(self) -> DTypeLike:
        return self.program.tables.dtype

    @property
    def name(self) -> Literal["float32", "float64"]:
        return "float32" if self.dtype == np.float32 else "float64"

    @property
    def entry_error(self) -> float:
        return self.formula.arithmetic_error(self.dtype) + self.formula.displacement_error(self.dtype)

    @cached_property
    def tiling(self) -> Tiling:
        if self.tiled_as is not None:
            return self.tiled_as.tiling
        whole = round_up(len(self.formula.features), tiles.TILE)
        return plan_tiles(self.formula, self.places[:, :whole], self.allowed)


class KernelOperator(Operator):
    """The matrix with its rows and columns in the spatial order `order`, which keeps its determinant."""

    def __init__(self, matrix: KernelMatrix, order: Integers | None = None) -> None:
        self.kernel, self.points = matrix.kernel, _checked(matrix.points)
        self.formula = Formula(self.kernel, self.points)
        places = np.ascontiguousarray(self.formula.features[:, self.formula.spatial])
        self.order = spatial_order(places, tiles.TILE // 4) if order is None else order
        super().__init__(self.formula.diagonal[self.order])
        self.semidefinite = self.formula.semidefinite
        self._features = self._laid_out(np.float64)
        self.precision = self.at_precision(np.float64, 0.0)
        self.arithmetic_error = self.formula.arithmetic_error(np.float64)
        self.displacement_error = self.formula.displacement_error(np.float64)
        self.coarseness = self.formula.coarseness()

    def at_precision(self, dtype: DTypeLike, allowed: float) -> Precision:
        """What is smaller than the rounding of the diagonal is always left out."""
        features = self._features if dtype == np.float64 else self._laid_out(dtype)
        places, allowed = (
            self._features[: len(self.formula.spatial)],
            max(allowed, EPS * float(self.diagonal.mean())),
        )
        return Precision(self.formula, self.formula.program(dtype), features, places, allowed)

    def multiply_rows(self, rows: Integers, block: Floats) -> Floats:
        """A few rows of H·block, in float64 and with no tile left out."""
        chosen = padded_features(self._features[:, rows], np.float64)
        self.work.entries += len(rows) * self.n

        def part(columns: slice) -> Floats:
            entries = np.empty((len(rows), columns.stop - columns.start))
            tiles.cross(self.precision.program, chosen, 0, self._features, columns.start, entries)
            return entries @ block[columns].astype(np.float64)

        result: Floats = total(part, spans(self.n, 1024))
        return result

    def _laid_out(self, dtype: DTypeLike) -> Floats:
        return padded_features(self.formula.with_remainders(dtype)[self.order].T, dtype)

    def multiply_at(self, precision: Precision, block: Floats) -> Floats:
        self.work.matvecs += block.shape[1]
        return _product(precision, block)

    def _multiply(self, block: Floats) -> Floats:
        return _product(self.precision, block)

    def _read(self, row: int, column: int, out: Floats) -> None:
        features = self.precision.features
        tiles.cross(self.precision.program, features, row, features, column, out)


def padded_features(features: Floats, dtype: DTypeLike) -> Floats:
    """D×n features with the last point repeated, so that a tile may start at any point."""
    n = features.shape[1]
    # The odd 16 keep the rows from all falling on the same cache sets.
    padded = aligned_zeros(len(features), round_up(n, tiles.TILE) + tiles.TILE + 16, dtype)
    padded[:, :n], padded[:, n:] = features, features[:, -1:]
    return padded


def _product(precision: Precision, block: Floats) -> Floats:
    out, other = np.empty_like(block), elsewhere.backend.get()
    for columns in spans(block.shape[1], _WIDEST_BLOCK):
        part, result = block[:, columns], out[:, columns]
        if not (other and other.multiply(precision, part, result)):
            multiply_tiles(precision.program, precision.features, precision.tiling.tasks, part, result)
    return out


def multiply_tiles(program: tiles.Program, features: Floats, tasks: list[Task], block: Floats, out: Floats) -> None:
    """Fill `out` with these tasks' part of a product, summed in float64.

    The block is cut into panels as wide as this processor likes, so panels must never leave the machine.
    """
    (n, k), width = block.shape, PANEL[8 * features.itemsize]
    cuts = spans(k, width)
    panels, points = len(cuts), round_up(n, tiles.TILE)
    packed, sums = (_new_panels(panels, points, width, dtype) for dtype in (features.dtype, np.float64))
    for panel, columns in zip(packed, cuts, strict=True):
        panel[:n, : columns.stop - columns.start] = block[:, columns]

    def work(task: Task) -> tuple[Floats, Floats]:
        down, across = (_new_panels(panels, count * tiles.TILE, width, packed.dtype) for count in task.near.shape)
        product.multiply(program, features, task.near, task.rows.start, task.columns.start, packed, down, across)
        return down, across

    def collect(task: Task, parts: tuple[Floats, Floats]) -> None:
        sums[:, task.rows] += parts[0]
        sums[:, task.columns] += parts[1]

    for_each(work, tasks, collect)
    for panel, columns in zip(sums, cuts, strict=True):
        out[:, columns] = panel[:n, : columns.stop - columns.start]


def _new_panels(panels: int, points: int, width: int, dtype: DTypeLike) -> Floats:
    return aligned_zeros(panels * points, width, dtype).reshape(panels, points, width)


def _checked(points: ArrayLike) -> Floats:
    try:
        array = np.asarray(points).astype(np.float64, casting="same_kind", copy=False)
    except (TypeError, ValueError):
        array = np.zeros(0)
    if array.ndim not in (1, 2) or array.size == 0:
        raise InputError("invalid_points", "Send `points` as at least one row, all of the same count of numbers.")
    array = array.reshape(len(array), -1)
    if not np.isfinite(array).all():
        row, column = np.argwhere(~np.isfinite(array))[0]
        raise InputError(
            "not_finite",
            f"Point {row + 1}, column {column + 1} (counting from 1) is {array[row, column]}. "
            "Remove that point, or give it a finite value.",
        )
    return array

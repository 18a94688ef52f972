"""A kernel matrix that is never stored."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from scipy.spatial import KDTree

from app.core._native import tiles
from app.core._native.ordering import spatial_order
from app.core.arrays import EPS, Floats, Integers, real_array, round_up
from app.core.cost_model import KernelCosts
from app.core.interface.kernel import Kernel
from app.core.interface.result import Notice
from app.core.kernels.columns import Names, flat_earth
from app.core.kernels.formula import Formula
from app.core.kernels.parameters import Parameter
from app.core.operators.base import Operator
from app.core.operators.precision import KernelProduct, Precision, padded_features
from app.core.operators.products import Accuracy, Products
from app.core.runtime.parallel import spans, total
from app.errors import InputError

_RUN = 64


@dataclass(frozen=True)
class KernelMatrix:
    """H[i, j] = kernel(points[i], points[j]), for n rows of d numbers, or a flat list where d = 1."""

    kernel: Kernel
    points: ArrayLike
    #: The columns' names, by which `kernel.columns` may call them.
    names: Names = ()


class KernelOperator(Operator):
    """The matrix with its rows and columns in the spatial order `order`, which keeps its determinant."""

    def __init__(self, matrix: KernelMatrix, order: Integers | None = None) -> None:
        self.kernel, self.points, self.names = matrix.kernel, checked_points(matrix.points), list(matrix.names)
        self.formula = Formula(self.kernel, self.points, self.names)
        places = np.ascontiguousarray(self.formula.features[:, self.formula.spatial])
        self.order: Integers = spatial_order(places, tiles.TILE // 4) if order is None else order
        super().__init__(self.formula.diagonal[self.order])
        self.semidefinite = self.formula.semidefinite
        self.precision = self._in(np.float64)
        #: The features alone, D×n.
        self.places = self.precision.features[: len(self.formula.spatial), : self.n]
        self.products = Products(self.precision, self.places)
        self._tiled, self.product_name = self.products.tiled(self.precision), "tiled"
        self.arithmetic_error = self.formula.arithmetic_error(np.float64)
        self.displacement_error = self.formula.displacement_error(np.float64)

    @property
    def product_seconds(self) -> float:
        return self.products.seconds(self.precision, Accuracy(), 1)

    def costs(self, dtype: DTypeLike) -> KernelCosts:
        return KernelCosts(self.n, int(self.formula.spatial.sum()), np.dtype(dtype).itemsize)

    @cached_property
    def distinct(self) -> "tuple[KernelOperator | None, Integers]":
        """The operator on the distinct points, or None if no point is repeated; and each point's row in that."""
        seen = sorted({column for view in self.formula.views for column in view.columns})
        points, rows = np.ascontiguousarray(self.points[:, seen]), np.empty(self.n, np.int64)
        # Any key that equal rows share will do: a collision only hides a repeat.
        bits = (points + 0.0).view(np.uint64)
        multipliers = np.random.default_rng(0).integers(2**63, size=points.shape[1], dtype=np.uint64) | 1
        order = np.argsort((bits ^ (bits >> 32)) @ multipliers)
        ranked = points[order]
        repeats = np.concatenate([[False], (ranked[1:] == ranked[:-1]).all(axis=1)])
        if not repeats.any():
            rows[self.order] = np.arange(self.n)
            return None, rows
        distinct = KernelOperator(KernelMatrix(self.kernel, self.points[order[~repeats]], self.names))
        distinct.work = self.work
        rows[order] = np.argsort(distinct.order)[np.cumsum(~repeats) - 1]
        return distinct, rows

    @cached_property
    def flat_earth(self) -> tuple[Notice, ...]:
        return flat_earth(self.formula.views, self.points, self.names)

    @cached_property
    def far_apart(self) -> tuple[Notice, ...]:
        """A warning if H is diagonal to rounding, as far as some runs of neighbours show."""
        if self.n < _RUN // 4 or self.points.shape[1] > 10 or not self.diagonal.min() > 0:
            return ()
        program, features = self.precision.program_for(None), self.precision.features
        for start in range(0, self.n - 1, round_up(self.n // 32 + 1, _RUN)):
            tiles.cross(
                program,
                features,
                start,
                features,
                start,
                tile := np.empty((size := min(_RUN, self.n - start), size)),
            )
            # Repeated points are alike at any lengthscale.
            if ((np.abs(tile) > EPS * tile.diagonal()) & (tile != tile.diagonal())).any():
                return ()
        distinct = np.unique(self.points[:: 1 + self.n // 200_000], axis=0)
        if len(distinct) < _RUN // 4 or (tile == tile[0, 0]).all():
            return ()
        spacing = np.median(KDTree(distinct).query(distinct[:: 1 + len(distinct) // 1000], 2)[0][:, 1])
        message = (
            f"The points are about {spacing:.3g} from their nearest neighbours, where the kernel is 0 to rounding, "
            "so the matrix is diagonal. Check that `lengthscale` is in the points' units."
        )
        return (Notice("points_far_apart", message),)

    def with_kernel(self, kernel: Kernel, order: Integers | None = None) -> "KernelOperator":
        """The same points under another kernel. Its work is counted with this one's."""
        other = (
            self if kernel == self.kernel else KernelOperator(KernelMatrix(kernel, self.points, self.names), order)
        )
        other.work = self.work
        return other

    def at_precision(self, dtype: DTypeLike) -> Precision:
        return self.precision if dtype == np.float64 else self._in(dtype)

    def multiply_by(self, product: KernelProduct, block: Floats, parameter: Parameter | None = None) -> Floats:
        self.work.matvecs += block.shape[1]
        return product.multiply(block, parameter)

    def multiply_rows(self, rows: Integers, block: Floats, parameter: Parameter | None = None) -> Floats:
        """A few rows of such a product, from every entry and in float64."""
        program, features = self.precision.program_for(parameter), self.precision.features
        chosen = padded_features(features[:, rows], np.float64)
        self.work.entries += len(rows) * self.n

        def part(columns: slice) -> Floats:
            entries = np.empty((len(rows), columns.stop - columns.start))
            tiles.cross(program, chosen, 0, features, columns.start, entries)
            return entries @ block[columns].astype(np.float64)

        result: Floats = total(part, spans(self.n, 1024))
        return result

    def in_order(self, values: Floats) -> Floats:
        return values[self.order]

    def _in(self, dtype: DTypeLike) -> Precision:
        features = padded_features(self.formula.with_remainders(dtype)[self.order].T, dtype)
        return Precision(self.formula, self.formula.program(dtype), features)

    def _multiply(self, block: Floats) -> Floats:
        return self._tiled.multiply(block)

    def _read(self, row: int, column: int, out: Floats) -> None:
        features = self.precision.features
        tiles.cross(self.precision.program, features, row, features, column, out)


def checked_points(points: ArrayLike) -> Floats:
    array = real_array(points)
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

"""Products with a kernel matrix, whose entries are evaluated a tile at a time and never stored."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import DTypeLike

from app.core._native import product, tiles
from app.core._native.simd import PANEL
from app.core.arrays import Floats, aligned_zeros, round_up
from app.core.kernels.formula import Formula
from app.core.operators.tiling import Task, Tiling, plan_tiles
from app.core.runtime.parallel import for_each, spans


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


def padded_features(features: Floats, dtype: DTypeLike) -> Floats:
    """D×n features with the last point repeated, so that a tile may start at any point."""
    n = features.shape[1]
    # The odd 16 keep the rows from all falling on the same cache sets.
    padded = aligned_zeros(len(features), round_up(n, tiles.TILE) + tiles.TILE + 16, dtype)
    padded[:, :n], padded[:, n:] = features, features[:, -1:]
    return padded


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

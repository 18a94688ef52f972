"""Products with a kernel matrix, whose entries are evaluated a tile at a time and never stored."""

from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from app.core import cost_model
from app.core._native import product, tiles
from app.core._native.simd import PANEL
from app.core.arrays import Floats, aligned_zeros, round_up
from app.core.interface.result import ProductName
from app.core.kernels.parameters import Parameter
from app.core.operators import backend
from app.core.operators.precision import Precision
from app.core.operators.tiling import Task, Tiling, plan_tiles
from app.core.runtime.parallel import for_each, spans

# More columns than this at once would push a task's share of the block out of the cache.
_WIDEST_BLOCK = 128


class TiledProduct:
    """It leaves out tiles of Frobenius norm up to `allowed`, which it finds by the D×n features `places`."""

    name: ProductName = "tiled"

    def __init__(self, precision: Precision, places: Floats, allowed: float) -> None:
        self.precision, self._places, self._allowed = precision, places, allowed

    @cached_property
    def tiling(self) -> Tiling:
        return plan_tiles(self.precision.formula, self._places, self._allowed)

    @property
    def seconds(self) -> float:
        return cost_model.kernel_blocks(
            self.tiling.entries, self.precision.formula.work, self.precision.features.itemsize
        )

    @property
    def skipped(self) -> float:
        return self.tiling.skipped

    def multiply(self, block: Floats, parameter: Parameter | None = None) -> Floats:
        out, other, program = np.empty_like(block), backend.current.get(), self.precision.program_for(parameter)
        for columns in spans(block.shape[1], _WIDEST_BLOCK):
            shared, part, result = (program, self.precision.features), block[:, columns], out[:, columns]
            if not (other and other.multiply(*shared, self.tiling, part, result)):
                multiply_tiles(*shared, self.tiling.tasks, part, result)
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

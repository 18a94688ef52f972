"""Products in linear time: up the tree, across the near blocks and those between skeletons, and down again.

This is the scheme of the fast multipole method (Greengard and Rokhlin, 1987). Its error is only aimed at here.
Whoever relies on a product measures that error against exact rows.
"""

import numpy as np

from app.core import cost_model
from app.core._native.product import move_runs
from app.core._native.simd import MAX_LANES
from app.core.arrays import Floats, row_spans
from app.core.interface.result import ProductName
from app.core.kernels.expression import Expression, differentiated
from app.core.kernels.parameters import Parameter
from app.core.operators import backend
from app.core.operators.bundles import Bundle, BundleWork, new_panels
from app.core.operators.precision import Precision
from app.core.operators.skeletons import Skeletons
from app.core.runtime.parallel import for_each, spans

# What the vectors on all slots may take. Wider blocks are multiplied a few panels at a time.
_VECTOR_BYTES, _MOST_PANELS = 2**28, 4


class HierarchicalProduct:
    name: ProductName = "hierarchical"
    skipped = 0.0

    def __init__(self, parts: list[Skeletons], precision: Precision, exact: Precision) -> None:
        self.precision = precision
        self._parts = [_Part(part, precision, exact) for part in parts]
        self.seconds = sum(part.seconds for part in self._parts)

    def multiply(self, block: Floats, parameter: Parameter | None = None) -> Floats:
        out = np.zeros_like(block)
        for part in self._parts:
            if expression := differentiated(part.skeletons.tree.expression, parameter):
                panels = min(_MOST_PANELS, 1 + _VECTOR_BYTES // (16 * MAX_LANES * part.skeletons.slots))
                for columns in spans(block.shape[1], panels * MAX_LANES):
                    part.add_product(expression, block[:, columns], out[:, columns])
        return out


class _Part:
    """One tree's share of the product."""

    def __init__(self, skeletons: Skeletons, precision: Precision, exact: Precision) -> None:
        self.skeletons, self._formula, work = skeletons, precision.formula, precision.formula.work
        self._bundles = [bundle.bound(exact if bundle.needs_float64 else precision) for bundle in skeletons.bundles]
        self._of_blocks = sum(cost_model.kernel_blocks(b.entries, work, b.features.itemsize) for b in self._bundles)
        self.seconds = self._of_blocks + cost_model.transfers(skeletons.slots, skeletons.transfer_entries)

    def add_product(self, expression: Expression, block: Floats, out: Floats) -> None:
        (n, width), order, cuts = block.shape, self.skeletons.tree.order, spans(block.shape[1], MAX_LANES)
        x, y = (new_panels(len(cuts), self.skeletons.slots, np.float64) for _ in range(2))
        programs = {size: self._formula.program(f"f{size}", expression) for size in (4, 8)[block.itemsize // 8 :]}

        def pack(rows: slice) -> None:
            for panel, columns in zip(x, cuts, strict=True):
                panel[rows, : columns.stop - columns.start] = block[rows if order is None else order[rows], columns]

        def gather(bundle: Bundle) -> Floats:
            move_runs(bundle.runs, x, own := new_panels(len(x), len(bundle.rows), bundle.features.dtype), False)
            return own

        def collect(bundle: Bundle, share: Floats) -> None:
            move_runs(bundle.runs, y, share, True)

        def unpack(rows: slice) -> None:
            for panel, columns in zip(y, cuts, strict=True):
                out[rows if order is None else order[rows], columns] += panel[rows, : columns.stop - columns.start]

        for_each(pack, row_spans(n, width))
        self.skeletons.transfer(x, upward=True)
        job, other = (
            BundleWork(self._bundles, programs, n, width, self._of_blocks, gather, collect),
            backend.current.get(),
        )
        if not (other and other.multiply_bundles(job)):
            for_each(lambda bundle: bundle.multiply(programs, width, gather(bundle)), self._bundles, collect)
        self.skeletons.transfer(y, upward=False)
        for_each(unpack, row_spans(n, width))

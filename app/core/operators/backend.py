"""The interface by which a cluster may take over work. Whatever it declines stays here."""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any, Protocol

from app.core._native.tiles import Program
from app.core.arrays import Floats
from app.core.operators.bundles import BundleWork
from app.core.operators.tiling import Tiling
from app.core.runtime.parallel import for_each, spans

#: Called with the shared arguments and then a slice of rows; gives those rows of each output.
RowWork = Callable[..., Sequence[Floats]]


class Backend(Protocol):
    @property
    def workers(self) -> int:
        """The most that were seen while it worked; 0 if it took nothing on."""

    def multiply(self, program: Program, features: Floats, tiling: Tiling, block: Floats, out: Floats) -> bool:
        """As `multiply_tiles` over the whole tiling, or False to decline."""

    def multiply_bundles(self, work: BundleWork) -> bool:
        """False to decline."""

    def fill_rows(self, work: RowWork, shared: tuple[Any, ...], outputs: Sequence[Floats], cost: float) -> bool:
        """As `fill_rows` below, or False to decline."""


current: ContextVar[Backend | None] = ContextVar("backend", default=None)


def fill_rows(
    work: RowWork, shared: tuple[Any, ...], outputs: Sequence[Floats], cost: float, first: int = 0
) -> None:
    """Fill the outputs with the rows from `first` on, which are independent. `cost` is from `cost_model`."""
    if (other := current.get()) and other.fill_rows(work, shared, outputs, cost):
        return

    def fill(rows: slice) -> None:
        for output, part in zip(outputs, work(*shared, slice(first + rows.start, first + rows.stop)), strict=True):
            output[rows] = part

    for_each(fill, spans(len(outputs[0]), 256))

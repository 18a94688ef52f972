"""What Dask's workers run. Every function depends on its arguments alone, so any worker can run it again."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from app.core._native.jit import digest_of
from app.core._native.tiles import Program
from app.core.arrays import Floats
from app.core.operators.backend import RowWork, fill_rows
from app.core.operators.bundles import Bundle
from app.core.operators.precision import padded_features
from app.core.operators.tiled_product import multiply_tiles
from app.core.operators.tiling import Task
from app.core.runtime import resources

_APP = Path(__file__).parents[1]
#: Of all the code that a worker may run. One with other code might read the same arrays in another way.
DIGEST = digest_of([*_APP.glob("cluster/*.py"), *_APP.glob("core/**/*.py")])


class Parcel:
    """Keeps Dask from searching a value for futures, item by item."""

    def __init__(self, value: object) -> None:
        self.value = value


class OtherReleaseError(Exception):
    """The worker's numerical code is not the service's."""


def keep(parcel: Parcel, digest: str) -> Any:
    """Data go out as a task, and are not scattered: the scheduler can then restore what a lost worker held."""
    if digest != DIGEST:
        raise OtherReleaseError
    return parcel.value


def multiply(
    program: Program, tasks: list[Task], points: Sequence[Floats], blocks: Sequence[Floats]
) -> list[Floats]:
    """A bundle's share of the product, for each of its one or two stretches."""
    _one_thread()
    features = padded_features(np.hstack(points), program.tables.dtype)
    block = np.vstack(blocks)
    multiply_tiles(program, features, tasks, block, sums := np.empty(block.shape))
    return np.split(sums, [len(blocks[0])])[: len(blocks)]


def multiply_bundles(
    bundles: Sequence[Bundle], programs: Mapping[int, Program], width: int, inputs: Sequence[Floats]
) -> list[Floats]:
    """Of a hierarchical product."""
    return [bundle.multiply(programs, width, x) for bundle, x in zip(bundles, inputs, strict=True)]


def add(shares: Sequence[Sequence[Floats]], halves: Sequence[int]) -> Floats:
    total = np.zeros_like(shares[0][halves[0]])
    for share, half in zip(shares, halves, strict=True):
        total += share[half]
    return total


def rows(work: RowWork, shared: tuple[Any, ...], like: Sequence[Floats], first: int, count: int) -> list[Floats]:
    _one_thread()
    outputs = [np.empty((count, *empty.shape[1:]), empty.dtype) for empty in like]
    fill_rows(work, shared, outputs, 0.0, first)
    return outputs


def _one_thread() -> None:
    """Dask runs a task on each of its own threads."""
    resources.configure(threads=lambda: 1)

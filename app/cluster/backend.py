"""The Dask backend: what is worth sending, and the tasks that it becomes."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from distributed import Future

from app.cluster import remote
from app.cluster.bundles import Bundle, bundle
from app.cluster.link import Link
from app.core._native.tiles import TILE
from app.core.arrays import Floats, round_up
from app.core.operators import backend
from app.core.operators.backend import RowWork
from app.core.operators.tiled_product import Precision
from app.core.runtime import resources
from app.core.runtime.parallel import spans

# What bytes that pass through the scheduler are taken to cost, and a round of tasks; in the units of `costs`.
_COST_OF_A_BYTE, _COST_OF_A_ROUND = 4e-9, 0.5


@contextmanager
def on_cluster(address: str, least_entries: int) -> Iterator[None]:
    """Within the block, large work goes to this scheduler. Nothing connects until there is some."""
    token = backend.current.set(dask := _Dask(address, least_entries))
    try:
        yield
    finally:
        backend.current.reset(token)
        dask.close()


@dataclass(frozen=True)
class _Placed:
    """What stays on the cluster from one product to the next."""

    precision: Precision
    stretches: list[slice]
    bundles: list[Bundle]
    program: Future
    points: list[Future]
    tasks: list[Future]


class _Dask:
    def __init__(self, address: str, least_entries: int) -> None:
        self._address, self._least_entries = address, least_entries
        self._placed: list[_Placed] = []
        self._used = False

    @property
    def workers(self) -> int:
        return self._link.workers if self._used else 0

    @cached_property
    def _link(self) -> Link:
        return Link(self._address)

    def close(self) -> None:
        if "_link" in vars(self):
            self._link.close()

    def multiply(self, precision: Precision, block: Floats, out: Floats) -> bool:
        """The block goes out once and the result comes back once. The workers add up their shares themselves."""
        if precision.tiling.entries < self._least_entries:
            return False
        n = len(block)
        padded = np.zeros((round_up(n, TILE), block.shape[1]), precision.dtype)
        padded[:n] = block
        link, placed = self._link, self._place(precision, len(padded))
        blocks = link.send([padded[stretch] for stretch in placed.stretches])
        sides = [list(dict.fromkeys((bundle.rows, bundle.columns))) for bundle in placed.bundles]
        points, inputs = ([[futures[k] for k in side] for side in sides] for futures in (placed.points, blocks))
        shares = link.run(remote.multiply, [placed.program] * len(sides), placed.tasks, points, inputs)
        # A share travels whole to both of its sums. Splitting it would halve the bytes but treble the tasks, and
        # the scheduler's time for each task is the scarcer.
        uses: list[list[tuple[Future, int]]] = [[] for _ in blocks]
        for number, side in enumerate(sides):
            for half, stretch in enumerate(side):
                uses[stretch].append((shares[number], half))
        totals = link.run(remote.add, *zip(*(map(list, zip(*use, strict=True)) for use in uses), strict=True))
        # Dask frees a share once it is added, unless it is still referred to here.
        del shares, uses
        out[:] = np.vstack(self._finish(totals))[:n]
        return True

    def fill_rows(self, work: RowWork, shared: tuple[Any, ...], outputs: Sequence[Floats], cost: float) -> bool:
        """Only where the time saved outweighs that of moving the arguments out and the rows back."""
        cost *= 2 / resources.cores()
        moving = _COST_OF_A_ROUND + _COST_OF_A_BYTE * (_bytes(shared) + _bytes(outputs))
        if cost < moving or cost * (1 - resources.cores() / max(1, self._link.count())) < moving:
            return False
        link, n = self._link, len(outputs[0])
        pieces = spans(n, -(-n // (4 * link.threads)))
        same = [[sent] * len(pieces) for sent in link.send([work, shared, [output[:0] for output in outputs]])]
        futures = link.run(
            remote.rows, *same, [rows.start for rows in pieces], [rows.stop - rows.start for rows in pieces]
        )
        for rows, parts in zip(pieces, self._finish(futures), strict=True):
            for output, part in zip(outputs, parts, strict=True):
                output[rows] = part
        return True

    def _finish(self, futures: list[Future]) -> list[Any]:
        results = self._link.gather(futures)
        self._link.count()
        self._used = True
        return results

    def _place(self, precision: Precision, points: int) -> _Placed:
        """The last two are kept: a gradient goes back and forth between its own and a nearby one."""
        for placed in self._placed:
            if placed.precision.features is precision.features and placed.precision.tiling is precision.tiling:
                return placed
        link = self._link
        stretches, bundles = bundle(precision.tiling, points, max(2, link.count()))
        (program,), features = (
            link.send([precision.program]),
            [precision.features[:, stretch] for stretch in stretches],
        )
        placed = _Placed(
            precision, stretches, bundles, program, link.send(features), link.send([b.tasks for b in bundles])
        )
        self._placed = [*self._placed[-1:], placed]
        return placed


def _bytes(value: object) -> int:
    if isinstance(value, np.ndarray):
        return value.nbytes
    return sum(map(_bytes, value)) if isinstance(value, tuple | list) else 0

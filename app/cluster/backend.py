"""The Dask backend: what is worth sending, and the tasks that it becomes."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
from distributed import Future

from app.cluster import remote
from app.cluster.bundles import Bundle, bundle
from app.cluster.link import Link
from app.core._native.simd import MAX_LANES
from app.core._native.tiles import TILE, Program
from app.core.arrays import Floats, round_up
from app.core.operators import backend
from app.core.operators.backend import RowWork
from app.core.operators.bundles import BundleWork
from app.core.operators.tiling import Tiling
from app.core.runtime import resources
from app.core.runtime.parallel import spans

# What bytes that pass through the scheduler are taken to cost, and a round of tasks; in the units of `cost_model`.
_COST_OF_A_BYTE, _COST_OF_A_ROUND = 4e-9, 0.5


@contextmanager
def on_cluster(address: str, least_entries: int, insist: bool = False) -> Iterator[None]:
    """Within the block, large work goes to this scheduler. Nothing connects until there is some.

    With `insist`, even a hierarchical product goes by the matrix's size alone, and not by a forecast.
    """
    token = backend.current.set(dask := _Dask(address, least_entries, insist))
    try:
        yield
    finally:
        backend.current.reset(token)
        dask.close()


@dataclass(frozen=True)
class _Placed:
    """What stays on the cluster from one product to the next."""

    features: Floats
    tiling: Tiling
    stretches: list[slice]
    bundles: list[Bundle]
    points: list[Future]
    tasks: list[Future]


class _Dask:
    def __init__(self, address: str, least_entries: int, insist: bool) -> None:
        self._address, self._least_entries, self._insist = address, least_entries, insist
        self._placed: _Placed | None = None
        # For each tree of a hierarchical product, by the identity of its bundles: those, and their groups as sent.
        self._bundles: dict[int, tuple[object, list[slice], list[Future]]] = {}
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

    def multiply(self, program: Program, features: Floats, tiling: Tiling, block: Floats, out: Floats) -> bool:
        """The block goes out once and the result comes back once. The workers add up their shares themselves."""
        if tiling.entries < self._least_entries:
            return False
        n = len(block)
        padded = np.zeros((round_up(n, TILE), block.shape[1]), features.dtype)
        padded[:n] = block
        link, placed = self._link, self._place(features, tiling, len(padded))
        blocks = link.send([padded[stretch] for stretch in placed.stretches])
        sides = [list(dict.fromkeys((bundle.rows, bundle.columns))) for bundle in placed.bundles]
        points, inputs = ([[futures[k] for k in side] for side in sides] for futures in (placed.points, blocks))
        shares = link.run(remote.multiply, link.send([program]) * len(sides), placed.tasks, points, inputs)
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

    def multiply_bundles(self, work: BundleWork) -> bool:
        """The bundles go out once. Each product then sends the values on their slots, and gets as many back."""
        bundles, panels = work.bundles, -(-work.width // MAX_LANES)
        if work.n * (work.n + 1) // 2 < self._least_entries:
            return False
        moved = 2 * panels * MAX_LANES * sum(len(each.rows) * each.features.itemsize for each in bundles)
        if not (self._insist or self._pays(work.seconds * (1 + panels) / 2, moved)):
            return False
        link = self._link
        if id(bundles) not in self._bundles:
            groups = spans(len(bundles), -(-len(bundles) // (6 * max(2, link.count()))))
            self._bundles = dict(list(self._bundles.items())[-7:])
            self._bundles[id(bundles)] = bundles, groups, link.send([bundles[group] for group in groups])
        _, groups, placed = self._bundles[id(bundles)]
        inputs = link.send([list(map(work.gather, bundles[group])) for group in groups])
        programs, widths = link.send([work.programs]) * len(groups), [work.width] * len(groups)
        shares = self._finish(link.run(remote.multiply_bundles, placed, programs, widths, inputs))
        for each, share in zip(bundles, chain.from_iterable(shares), strict=True):
            work.collect(each, np.require(share, requirements=["C", "W"]))
        return True

    def fill_rows(self, work: RowWork, shared: tuple[Any, ...], outputs: Sequence[Floats], cost: float) -> bool:
        if not self._pays(cost, _bytes(shared) + _bytes(outputs)):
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

    def _pays(self, cost: float, moved: int) -> bool:
        """Whether the time that the cluster's threads save on this work outweighs that of moving these bytes."""
        cost, moving = cost * 2 / resources.cores(), _COST_OF_A_ROUND + _COST_OF_A_BYTE * moved
        return cost >= moving and cost * (1 - resources.cores() / max(1, self._link.count())) >= moving

    def _finish(self, futures: list[Future]) -> list[Any]:
        results = self._link.gather(futures)
        self._link.count()
        self._used = True
        return results

    def _place(self, features: Floats, tiling: Tiling, points: int) -> _Placed:
        if not (self._placed and self._placed.features is features and self._placed.tiling is tiling):
            link = self._link
            stretches, bundles = bundle(tiling, points, max(2, link.count()))
            parts, tasks = [features[:, stretch] for stretch in stretches], [each.tasks for each in bundles]
            self._placed = _Placed(features, tiling, stretches, bundles, link.send(parts), link.send(tasks))
        return self._placed


def _bytes(value: object) -> int:
    if isinstance(value, np.ndarray):
        return value.nbytes
    return sum(map(_bytes, value)) if isinstance(value, tuple | list) else 0

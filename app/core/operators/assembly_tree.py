"""The symbolic analysis of a multifrontal factorisation: its fronts, its tasks, and the memory that they take."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from app.core import cost_model
from app.core._native import assembly
from app.core._native.elimination import postorder
from app.core._native.fronts import Fronts, front_entries
from app.core.arrays import Floats, Integers, ranges
from app.core.operators.orderings import Ordering, inverse


class Layout(NamedTuple):
    """Where each front keeps what passes between it and its parent, counted in numbers.

    That is in its task's own stack; or, if the parent is in another task, in a buffer that the tasks share.
    """

    places: Integers
    stacks: Integers
    shared: Integers
    #: The most that is held at once if the tasks run in turn.
    peak: int

    @property
    def allowance(self) -> int:
        """What tasks that run out of turn may add."""
        return max(self.peak // 2, 4 * int(np.median(self.stacks + self.shared)))


@dataclass(frozen=True)
class AssemblyTree:
    """The arrays are those of `Fronts`, and `above` has each front's parent, or −1."""

    order: Integers
    starts: Integers
    sizes: Integers
    firsts: Integers
    offsets: Integers
    rows: Integers
    above: Integers

    @staticmethod
    def of(matrix: Any, ordering: Ordering) -> "AssemblyTree":
        starts, widths, sizes, above, owner = assembly.amalgamate(
            ordering.parent, ordering.counts, cost_model.FRONT_RATES
        )
        # Each front takes the columns of the supernodes that it absorbed, and the fronts get a new postorder.
        number = postorder(above)
        former, moved = inverse(number), np.argsort(number[owner], kind="stable")
        order = ordering.order[ranges(starts[moved], np.diff(starts)[moved])]
        widths, sizes, above = widths[former], sizes[former], np.append(number, -1)[above[former]].astype(np.int64)
        offsets, owners = _running(sizes), np.repeat(np.arange(len(widths), dtype=np.int32), widths)
        rows = assembly.front_rows(matrix.indptr, matrix.indices, order, inverse(order), owners, above, offsets)

        source, above = assembly.with_accumulators(
            above, front_entries(widths, sizes)[1], front_entries(0 * widths, sizes)[1]
        )
        widths = np.where(source < 0, 0, widths[source])
        source = np.where(source < 0, ~source, source)
        return AssemblyTree(
            order, _running(widths), sizes[source], assembly.first_descendants(above), offsets[source], rows, above
        )

    def fronts(self, matrix: Any) -> Fronts:
        tree = self.starts, self.sizes, self.firsts, self.offsets, self.rows
        return Fronts(self.order, inverse(self.order), *tree, matrix.indptr, matrix.indices, matrix.data)

    @cached_property
    def widths(self) -> Integers:
        return np.diff(self.starts)

    @property
    def flops(self) -> float:
        sizes = self.sizes.astype(np.float64)
        return float(np.sum(sizes**3 - (sizes - self.widths) ** 3)) / 3

    @cached_property
    def costs(self) -> Floats:
        """Each front's seconds on one core."""
        return assembly.front_costs(self.widths, self.sizes, cost_model.FRONT_RATES)

    @cached_property
    def large(self) -> Integers:
        """Whether each front is a task of its own, which all threads share."""
        return self.costs > cost_model.LARGE_FRONT

    @cached_property
    def cuts(self) -> Integers:
        """The first front of each task, and then their number."""
        return assembly.task_cuts(self.above, self.costs, self.large, cost_model.task_seconds(self.costs.sum()))

    @cached_property
    def tasks(self) -> list[slice]:
        return list(itertools.starmap(slice, itertools.pairwise(self.cuts.tolist())))

    @cached_property
    def leaving(self) -> Integers:
        """Whether each front's parent is in another task."""
        return self.above >= np.repeat(self.cuts[1:], np.diff(self.cuts))

    @cached_property
    def edges(self) -> list[tuple[int, int]]:
        """From each task to those with the parents of its fronts, in rising order."""
        task, count = np.repeat(np.arange(len(self.tasks)), np.diff(self.cuts)), len(self.tasks)
        codes = np.unique(task[self.leaving] * count + task[self.above[self.leaving]])
        return [divmod(code, count) for code in codes.tolist()]

    @cached_property
    def panels(self) -> Integers:
        """The numbers in each front's part of the factor."""
        panels: Integers = self._entries[0]
        return panels

    @cached_property
    def updates(self) -> Layout:
        """A task's stack ends with room for its largest panel, for when the factor is not kept."""
        return self._layout(self._entries[1], np.maximum.reduceat(self.panels, self.cuts[:-1]))

    @cached_property
    def inverses(self) -> Layout:
        return self._layout(self._entries[2], 0)

    @cached_property
    def _entries(self) -> Any:
        return front_entries(self.widths, self.sizes)

    def _layout(self, entries: Integers, more: Any) -> Layout:
        places, stacks, shared = assembly.lay_out(self.above, self.cuts, entries)
        changes = np.append(shared, 0)
        for task, last in dict(self.edges).items():
            changes[last + 1] -= shared[task]
        return Layout(places, stacks + more, shared, int((np.cumsum(changes)[:-1] + stacks + more).max()))


def _running(counts: Integers) -> Integers:
    return np.concatenate([[0], np.cumsum(counts)])

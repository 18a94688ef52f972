"""A sparse Cholesky factorisation and its selected inverse, as tasks for all threads.

A task is a run of small fronts, or one large front whose blocks the threads share. Each sum is taken in an order
that the assembly tree fixes, so the bits are the same on any number of threads.
"""

from collections.abc import Callable
from functools import partial
from threading import Lock
from typing import Any

import numpy as np

from app.core import cost_model
from app.core._native import fronts as steps
from app.core._native import inversion
from app.core._native.fronts import PROBES, ROWS, STRIP
from app.core._native.panels import BLOCK, eliminate_block
from app.core.arrays import Floats, Integers, aligned_empty
from app.core.operators.assembly_tree import AssemblyTree, Layout
from app.core.runtime.parallel import spans
from app.core.runtime.progress import advance
from app.core.runtime.task_graph import Task, run_graph


class PivotError(Exception):
    def __init__(self, row: int, pivot: float) -> None:
        self.row, self.pivot = row, pivot


def factor_bytes(tree: AssemblyTree, entries: int, *, inverted: bool) -> float:
    """With the factor kept, if it is to be `inverted`."""
    layouts = (tree.updates, tree.inverses) if inverted else (tree.updates,)
    numbers = max(layout.peak + layout.allowance for layout in layouts) + 6 * len(tree.order) + 16 * len(tree.sizes)
    return 8.0 * (numbers + (int(tree.panels.sum()) + 2 * entries if inverted else 0))


class _Buffers:
    """The memory of one pass over the tree. Fronts find theirs by `addresses`, so it is held here."""

    def __init__(self, tree: AssemblyTree, layout: Layout) -> None:
        self._tree, self._layout, self._lock = tree, layout, Lock()
        self.addresses = np.zeros(len(tree.sizes), np.int64)
        self._shared: dict[int, Floats] = {}
        #: For each task, those with children of its fronts.
        self.sources: list[list[int]] = [[] for _ in tree.tasks]
        self._users = [1] * len(tree.tasks)
        for source, task in tree.edges:
            self.sources[task].append(source)
            self._users[source] += 1

    def begin(self, task: int) -> Floats:
        """The task's stack, which lasts as long as the caller holds it."""
        with self._lock:
            for each in {task, *self.sources[task]} - self._shared.keys():
                self._shared[each] = self._placed(each, self._layout.shared[each], leaving=True)
        return self._placed(task, self._layout.stacks[task], leaving=False)

    def end(self, task: int, share: float = 1.0) -> None:
        """The task has taken this `share` of the time of its factorisation."""
        with self._lock:
            advance(share * cost_model.multifrontal(float(self._tree.costs[self._tree.tasks[task]].sum()), 0))
            for each in (task, *self.sources[task]):
                self._users[each] -= 1
                if not self._users[each]:
                    del self._shared[each]

    def _placed(self, task: int, size: int, *, leaving: bool) -> Floats:
        nodes, buffer = self._tree.tasks[task], aligned_empty(int(size))
        addresses = buffer.ctypes.data + 8 * self._layout.places[nodes]
        np.copyto(self.addresses[nodes], addresses, where=self._tree.leaving[nodes] == leaving)
        return buffer


class Factor:
    """L·Lᵀ = the CSR `matrix` with this `diagonal`. Unless L is to be `kept`, only its own diagonal is."""

    def __init__(self, tree: AssemblyTree, matrix: Any, diagonal: Floats, *, kept: bool) -> None:
        self._tree, self._fronts, self._diagonal, layout = tree, tree.fronts(matrix), diagonal, tree.updates
        self._offsets = np.cumsum(tree.panels) - tree.panels
        self._L = aligned_empty(int(tree.panels.sum()) if kept else 0)
        self._panels = self._L.ctypes.data + 8 * self._offsets
        #: L's diagonal, in the order of elimination.
        self.roots = np.empty(len(diagonal))
        grams, buffers = np.zeros((len(tree.tasks), PROBES**2)), _Buffers(tree, layout)
        tasks = [self._factorise(task, buffers, gram) for task, gram in enumerate(grams)]
        run_graph(tasks, tree.edges, (layout.stacks + layout.shared).tolist(), layout.allowance)
        #: That of the probes in `rounding`.
        self.gram: Floats = -grams.sum(axis=0).reshape(PROBES, PROBES)

    def solve(self, y: Floats) -> Floats:
        assert len(self._L)
        columns = np.ascontiguousarray(y[self._tree.order].T)
        for column in columns:
            steps.substitute_both_ways(self._fronts, self._panels, column)
        x: Floats = columns.T[self._fronts.place]
        return x

    def invert(self) -> tuple[Floats, Floats]:
        """The inverse's diagonal, and one of each pair of its entries on the matrix's pattern. It uses L up."""
        assert len(self._L)
        tree, layout, last = self._tree, self._tree.inverses, len(self._tree.tasks) - 1
        results, buffers = (np.empty(len(self._fronts.data)), np.empty(len(self.roots))), _Buffers(tree, layout)
        tasks = [self._invert(task, buffers, *results) for task in range(last, -1, -1)]
        sizes = [layout.stacks[task] + layout.shared[each].sum() for task, each in enumerate(buffers.sources)]
        run_graph(tasks, [(last - up, last - down) for down, up in tree.edges], sizes[::-1], layout.allowance)
        self._L = np.zeros(0)
        return results[1], results[0]

    def _factorise(self, task: int, buffers: _Buffers, gram: Floats) -> Task:
        nodes, stack = self._tree.tasks[task], buffers.begin(task)
        size = self._tree.panels[nodes].max()
        panel = self._L[self._offsets[nodes.start] :] if len(self._L) else stack[len(stack) - size :]
        if not len(self._L):
            self._panels[nodes] = panel.ctypes.data
        if self._tree.large[nodes.start]:
            yield from self._factorise_large(nodes.start, buffers.addresses, panel, gram)
        else:
            arrays = self._diagonal, buffers.addresses, self._panels, self.roots, gram
            if (failed := steps.factorise_run(self._fronts, nodes.start, nodes.stop, *arrays)) >= 0:
                raise PivotError(self._tree.order[failed], self.roots[failed])
        buffers.end(task)

    def _factorise_large(self, node: int, addresses: Integers, panel: Floats, gram: Floats) -> Task:
        m, k, start = (int(each[node]) for each in (self._tree.sizes, self._tree.widths, self._tree.starts))
        step, within = int(self._tree.panels[node]) // max(k, 1), self._within(node, addresses)

        def eliminate(*corners: tuple[int, int]) -> None:
            for first, top in corners:
                failed = eliminate_block(
                    panel, step, first, min(first + BLOCK, k), top, min(top + ROWS, m + PROBES)
                )
                if failed >= 0:
                    raise PivotError(self._tree.order[start + failed], panel[failed * (step + 1)])

        yield [partial(within, steps.assemble, self._diagonal, panel, *_ends(each)) for each in spans(k, STRIP)]
        eliminate(*[(0, 0)] * bool(k))
        for first in range(0, k, BLOCK):
            # The next block's first rows need only this block's first two parts, so they need not wait for the
            # rest.
            parts = [[(first, top)] for top in range(first + ROWS, m + PROBES, ROWS)] or [[]]
            parts[0] += [(first + BLOCK, first + BLOCK)] * (first + BLOCK < k)
            yield [partial(eliminate, *part) for part in parts]
        strips = [partial(within, steps.update_strip, panel, top) for top in range(0, m - k, STRIP)]
        yield [*strips, partial(steps.record, panel, m, self.roots[start : start + k], gram)]

    def _invert(self, task: int, buffers: _Buffers, entries: Floats, diagonal: Floats) -> Task:
        nodes, stack, node = self._tree.tasks[task], buffers.begin(task), self._tree.tasks[task].start
        if self._tree.large[node]:
            m, k = int(self._tree.sizes[node]), int(self._tree.widths[node])
            front, blocks = (int(buffers.addresses[node]), int(self._panels[node]), m), spans(k, BLOCK)
            yield [partial(inversion.begin_block, *front, *_ends(block)) for block in blocks]
            for block in map(_ends, reversed(blocks)):
                yield [
                    partial(inversion.fill_block, *front, *block, *_ends(rows)) for rows in spans(m, ROWS, block[1])
                ]
                inversion.end_block(*front, *block)
            within, parts = self._within(node, buffers.addresses), 1 + m // ROWS
            yield [partial(within, inversion.hand_down, entries, diagonal, part, parts) for part in range(parts)]
        else:
            inversion.invert_run(self._fronts, node, nodes.stop, buffers.addresses, self._panels, entries, diagonal)
        del stack
        buffers.end(task, cost_model.INVERSION)

    def _within(self, node: int, addresses: Integers) -> Callable[..., None]:
        """Calls a step for this front, with workspace of its own."""
        local, size = np.empty(len(self.roots), np.int32), self._tree.sizes[node] + PROBES
        steps.locate(self._fronts, node, local)
        return lambda step, *more: step(self._fronts, node, addresses, local, np.empty(size, np.int32), *more)


def _ends(span: slice) -> tuple[int, int]:
    return span.start, span.stop

"""A product's tiles in bundles of about equal work, each of which needs only two stretches of the points."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from app.core._native.tiles import TILE
from app.core.operators.tiling import Task, Tiling
from app.core.runtime.parallel import spans

# With this many bundles to a thread, the last to finish leaves the others idle only briefly.
_BUNDLES_A_THREAD = 6
# A few seconds of work: what a lost worker wastes, and how long a cancelled product lingers.
_MOST_ENTRIES = 2 * 10**9


@dataclass(frozen=True)
class Bundle:
    """The tasks count their rows from the start of one stretch, and their columns from the end of it."""

    rows: int
    columns: int
    tasks: list[Task]
    entries: int


def bundle(tiling: Tiling, points: int, threads: int) -> tuple[list[slice], list[Bundle]]:
    """The stretches of `points`, and the bundles with the heaviest first. Fewer stretches mean fewer bytes sent."""
    unit = max(task.rows.stop - task.rows.start for task in tiling.tasks)
    units, most = -(-points // unit), min(_MOST_ENTRIES, tiling.entries / (_BUNDLES_A_THREAD * threads))
    down, across, weights = np.array(
        [
            (task.rows.start // unit, task.columns.start // unit, np.count_nonzero(task.near))
            for task in tiling.tasks
        ]
    ).T
    size = units
    while size > 1 and np.bincount(down // size * units + across // size, weights).max() * TILE**2 > most:
        size = size * 7 // 8
    stretches = spans(points, size * unit)

    found: dict[tuple[int, int], list[Task]] = defaultdict(list)
    for task, i, j in zip(tiling.tasks, (down // size).tolist(), (across // size).tolist(), strict=True):
        # On the diagonal both are the same stretch, which is sent once.
        start = stretches[j].start - (0 if i == j else stretches[i].stop - stretches[i].start)
        found[i, j].append(Task(_from(task.rows, stretches[i].start), _from(task.columns, start), task.near))
    bundles = [
        Bundle(i, j, tasks, sum(int(np.count_nonzero(task.near)) for task in tasks) * TILE**2)
        for (i, j), tasks in found.items()
    ]
    return stretches, sorted(bundles, key=lambda bundle: -bundle.entries)


def _from(span: slice, start: int) -> slice:
    return slice(span.start - start, span.stop - start)

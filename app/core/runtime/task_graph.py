"""Threaded tasks that wait for one another. As in `parallel`, no result depends on the number of threads."""

import heapq
from collections.abc import Callable, Iterable, Iterator, Sequence
from threading import Condition

from app.core.runtime import resources
from app.core.runtime.clock import check_time
from app.core.runtime.parallel import for_each

Part = Callable[[], object]
#: A generator. The parts that it yields may run side by side, and it goes on when they have all ended.
Task = Iterator[Sequence[Part]]


def run_graph(
    tasks: Sequence[Task], edges: Iterable[tuple[int, int]], sizes: Sequence[float], allowance: float
) -> None:
    """Each edge leads from a task to a later one that waits for it.

    Earlier tasks go first. Those that run out of turn hold no more than `allowance` of their `sizes` together,
    which bounds the memory that threads add. If several fail, the error is that of the earliest.
    """
    graph = _Graph(tasks, edges, sizes, allowance)
    for_each(graph.work, range(resources.threads()))
    if graph.error:
        raise graph.error


class _Graph:
    def __init__(
        self, tasks: Sequence[Task], edges: Iterable[tuple[int, int]], sizes: Sequence[float], allowance: float
    ) -> None:
        self._tasks, self._sizes, self._room, self._changed = tasks, sizes, allowance, Condition()
        self._later: list[list[int]] = [[] for _ in tasks]
        # For each task, the tasks that it waits for; and once it has begun, its unfinished parts.
        self._missing = [0] * len(tasks)
        for earlier, later in edges:
            self._later[earlier].append(later)
            self._missing[later] += 1
        self._ready = [index for index, missing in enumerate(self._missing) if not missing]
        self._parts: list[tuple[int, int, Part]] = []
        self._ended: set[int] = set()
        self._early: set[int] = set()
        # The first task that has not ended, and the first that need not.
        self._turn, self._stop = 0, len(tasks)
        self.error: BaseException | None = None

    def work(self, _: int) -> None:
        try:
            while taken := self._take():
                index, part = taken
                try:
                    check_time()
                    part()
                    self._count(index)
                except Exception as error:
                    self._fail(index, error)
        except BaseException as error:
            self._fail(-1, error)

    def _take(self) -> tuple[int, Part] | None:
        with self._changed:
            while self._turn < self._stop:
                if self._parts and self._parts[0][0] < self._stop:
                    index, _, part = heapq.heappop(self._parts)
                    return index, part
                index = self._ready[0] if self._ready else self._stop
                if index == self._turn or (index < self._stop and self._sizes[index] <= self._room):
                    if index != self._turn:
                        self._early.add(index)
                        self._room -= self._sizes[index]
                    self._missing[index] = 1
                    return heapq.heappop(self._ready), lambda: None
                self._changed.wait()
        return None

    def _count(self, index: int) -> None:
        """One of this task's parts has ended. After the last, the task goes on in this thread."""
        with self._changed:
            self._missing[index] -= 1
            if self._missing[index]:
                return
        parts = next(filter(None, self._tasks[index]), ())
        with self._changed:
            self._missing[index] = len(parts)
            for number, part in enumerate(parts):
                heapq.heappush(self._parts, (index, number, part))
            if not parts:
                self._end(index)
            self._changed.notify_all()

    def _end(self, index: int) -> None:
        self._ended.add(index)
        for later in self._later[index]:
            self._missing[later] -= 1
            if not self._missing[later]:
                heapq.heappush(self._ready, later)
        while self._turn in self._ended:
            self._turn += 1
            self._room += self._sizes[self._turn] if self._turn in self._early else 0

    def _fail(self, index: int, error: BaseException) -> None:
        with self._changed:
            if index < self._stop:
                self._stop, self.error = index, error
            self._changed.notify_all()

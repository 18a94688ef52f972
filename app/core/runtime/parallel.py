"""Threaded loops whose results do not depend on the number of threads.

Work is cut into tasks by the problem's size alone, results are combined in task order, and BLAS stays
single-threaded inside each task. So a seed gives the same bits on a busy server as on an idle one.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import cache
from threading import Lock
from typing import Any, Generic, TypeVar

from threadpoolctl import ThreadpoolController

from app.core.runtime import resources
from app.core.runtime.clock import check_time

Item = TypeVar("Item")
Part = TypeVar("Part")


class _OneBlasThread:
    """BLAS has one setting for the whole process: the first computation to begin sets it, the last restores it."""

    def __init__(self) -> None:
        self._lock, self._users, self._before = Lock(), 0, list[int]()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._before = [library.num_threads for library in _blas()]
                self._set([1] * len(self._before))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._set(self._before)

    @staticmethod
    def _set(counts: list[int]) -> None:
        for library, count in zip(_blas(), counts, strict=True):
            library.set_num_threads(count)
            # From 3.8 on, threadpoolctl ignores all other threads until this one lets go.
            if hasattr(library, "clear_controlling_thread"):
                library.clear_controlling_thread()


one_blas_thread = _OneBlasThread()


def spans(stop: int, size: int, start: int = 0) -> list[slice]:
    return [slice(first, min(first + size, stop)) for first in range(start, stop, size)]


def for_each(
    task: Callable[[Item], Part], items: Sequence[Item], fold: Callable[[Item, Part], object] | None = None
) -> None:
    """Run the task on every item. `fold` sees the results one at a time, in the items' order."""
    loop = _Loop(task, items, fold)
    extra = min(resources.threads(), len(items)) - 1
    others = [_pool().submit(copy_context().run, loop.work) for _ in range(extra)]
    try:
        loop.work()
    finally:
        for other in others:
            if not other.cancel():
                other.result()


def total(task: Callable[[Item], Any], items: Sequence[Item]) -> Any:
    """The sum of the task's results."""
    result: Any = 0

    def add(_: Item, part: Any) -> None:
        nonlocal result
        result = result + part

    for_each(task, items, add)
    return result


class _Loop(Generic[Item, Part]):
    def __init__(
        self, task: Callable[[Item], Part], items: Sequence[Item], fold: Callable[[Item, Part], object] | None
    ) -> None:
        self._task, self._items, self._fold = task, items, fold
        self._lock = Lock()
        self._taken = 0
        self._folded = 0
        self._waiting: dict[int, Part] = {}

    def work(self) -> None:
        try:
            while (index := self._take()) < len(self._items):
                check_time()
                self._deliver(index, self._task(self._items[index]))
        except BaseException:
            with self._lock:
                self._taken = len(self._items)
            raise

    def _take(self) -> int:
        with self._lock:
            self._taken += 1
            return self._taken - 1

    def _deliver(self, index: int, part: Part) -> None:
        if self._fold is None:
            return
        with self._lock:
            self._waiting[index] = part
            while self._folded in self._waiting:
                self._fold(self._items[self._folded], self._waiting.pop(self._folded))
                self._folded += 1


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(resources.cores(), thread_name_prefix="logdet")


@cache
def _blas() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


if hasattr(os, "register_at_fork"):
    # A forked child inherits the pool but none of its threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)

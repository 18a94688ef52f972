"""Keeps someone informed of a computation: at each new phase, and from a thread in between."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import copy_context

from app.core.runtime import progress
from app.core.runtime.progress import Progress, Watch

_INTERVAL_SECONDS = 0.1


@contextmanager
def watching(update: Callable[[Watch], None]) -> Iterator[Watch]:
    """Within the block, `update` is called whenever the progress has changed, one call at a time."""
    last: Progress | None = None
    lock, over = threading.Lock(), threading.Event()

    def notify() -> None:
        nonlocal last
        with lock:
            if (now := watch.progress()) != last:
                last = now
                update(watch)

    def poll() -> None:
        while not over.wait(_INTERVAL_SECONDS):
            notify()

    token = progress.current.set(watch := Watch(notify))
    (thread := threading.Thread(target=copy_context().run, args=(poll,), daemon=True)).start()
    try:
        yield watch
    finally:
        over.set()
        thread.join()
        progress.current.reset(token)

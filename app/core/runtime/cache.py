"""Where work that outlives a computation may be kept. The library keeps nothing; the service provides a place."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Protocol


class Cache(Protocol):
    """Named arrays under a key of hexadecimal digits. It may forget anything, but never alters anything."""

    def load(self, key: str) -> Mapping[str, Any] | None: ...

    def store(self, key: str, arrays: Mapping[str, Any]) -> None: ...


current: ContextVar[Cache | None] = ContextVar("cache", default=None)


@contextmanager
def caching(cache: Cache | None) -> Iterator[None]:
    token = current.set(cache)
    try:
        yield
    finally:
        current.reset(token)

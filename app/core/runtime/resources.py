"""The cores and memory that one computation may use."""

import os
from collections.abc import Callable
from functools import cache

import psutil

from app.core.runtime import cgroups
from app.errors import TooLargeError

_threads: Callable[[], int] | None = None
_memory: int | None = None
_reserve: Callable[[float], None] | None = None


def configure(
    *,
    threads: Callable[[], int] | None = None,
    memory: int | None = None,
    reserve: Callable[[float], None] | None = None,
) -> None:
    """Set this process's share.

    `threads` is asked before every parallel loop, so the share can change. `reserve` is told the bytes that are
    about to be taken. Plans depend on `memory` alone, so that others' work never changes a result.
    """
    global _threads, _memory, _reserve
    _threads, _memory, _reserve = threads, memory, reserve


@cache
def cores() -> int:
    """Usable cores, within affinity and cgroup quotas."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return int(min(allowed, cgroups.core_limit()))


def threads() -> int:
    return cores() if _threads is None else max(1, min(cores(), _threads()))


def memory() -> int:
    """Bytes one computation may take."""
    return _memory if _memory is not None else default_memory()


@cache
def default_memory() -> int:
    """Three quarters of the machine or container."""
    return int(min(psutil.virtual_memory().total, cgroups.memory_limit())) * 3 // 4


def require_memory(needed: float, purpose: str, remedy: str) -> None:
    if needed > memory():
        raise TooLargeError(
            "memory_limit",
            f"{purpose} would need {needed / 1e9:.3g} GB, and the limit is {memory() / 1e9:.3g} GB. {remedy}",
        )
    if _reserve is not None:
        _reserve(needed)

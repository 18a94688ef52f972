"""The cores and memory that one computation may use."""

from collections.abc import Callable
from functools import cache
from pathlib import Path

import loky
import psutil

from app.errors import TooLargeError

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_threads: Callable[[], int] | None = None
_memory: int | None = None


def configure(*, threads: Callable[[], int] | None = None, memory: int | None = None) -> None:
    """Set this process's share. `threads` is asked before every parallel loop, so the share can change."""
    global _threads, _memory
    _threads, _memory = threads, memory


@cache
def cores() -> int:
    """Usable cores, within affinity and cgroup quotas."""
    return int(loky.cpu_count())


def threads() -> int:
    return cores() if _threads is None else max(1, min(cores(), _threads()))


def memory() -> int:
    """Bytes one computation may take: as configured, or three quarters of the machine or container."""
    return _memory if _memory is not None else _installed_memory() * 3 // 4


def require_memory(needed: float, purpose: str, remedy: str) -> None:
    if needed > memory():
        raise TooLargeError(
            "memory_limit",
            f"{purpose} would need {needed / 1e9:.3g} GB, and the limit is {memory() / 1e9:.3g} GB. {remedy}",
        )


@cache
def _installed_memory() -> int:
    limits = [psutil.virtual_memory().total]
    for path in map(Path, _CGROUP_LIMITS):
        if path.is_file() and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)

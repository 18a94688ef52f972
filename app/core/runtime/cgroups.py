"""The limits that a container or a systemd unit puts on this process (Linux)."""

import math
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_ROOT = Path("/")


def memory_limit(root: Path = _ROOT) -> float:
    files = (
        folder / name for folder in _folders(root, "memory") for name in ("memory.max", "memory.limit_in_bytes")
    )
    return min((number for path in files for number in _numbers(path)), default=math.inf)


def core_limit(root: Path = _ROOT) -> float:
    quotas = (
        _numbers(folder / "cpu.max")
        or _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        for folder in _folders(root, "cpu")
    )
    # A group without a quota gives its period alone.
    return min((math.ceil(pair[0] / pair[1]) for pair in quotas if len(pair) == 2), default=math.inf)


def _folders(root: Path, controller: str) -> Iterator[Path]:
    """This process's group and those above it, since the limit of each applies. For cgroups v1 and v2."""
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            place = PurePosixPath(group.lstrip("/"))
            for above in (place, *place.parents):
                yield root / "sys/fs/cgroup" / (controller if controllers else "") / above


def _numbers(path: Path) -> list[int]:
    return [int(word) for word in _text(path).split() if word.isdigit()]


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""

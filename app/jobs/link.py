"""What joins the server to its workers: framed messages, and one shared busy flag a worker."""

import math
import mmap
import pickle
import struct
from dataclasses import dataclass

from app.inputs.limits import Limits
from app.jobs.tasks import Task

HEADER = struct.Struct("!Q")


@dataclass(frozen=True)
class Setup:
    """The first message to a worker."""

    slot: int
    limits: Limits
    memory: int
    #: A Dask scheduler, the fewest entries of a product that go to it, and whether that was set by hand.
    cluster: tuple[str, int, bool] | None
    #: A worker that still holds more than this after a task is replaced.
    most_kept: int = 2**28


@dataclass(frozen=True)
class Assignment:
    """Answered by `Done`. Before that may come `Reserve`, `Progress` and `Fallback`."""

    task: Task[object]
    #: The bytes already reserved for it.
    memory: int
    request_id: str | None


@dataclass(frozen=True)
class Reserve:
    """Answered by the bytes granted."""

    bytes: int


@dataclass(frozen=True)
class Done:
    outcome: object
    #: The worker should take no further task.
    retire: bool


def frame(message: object) -> bytes:
    """The message behind its length. Pickle is safe here: both ends are our own processes."""
    payload = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return HEADER.pack(len(payload)) + payload


class BusyFlags:
    """One byte a slot, in a mapped file. Each has one writer, so a killed worker leaves no lock held."""

    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor
        self._bytes = mmap.mmap(descriptor, 0)

    def __getitem__(self, slot: int) -> bool:
        return bool(self._bytes[slot])

    def __setitem__(self, slot: int, busy: bool) -> None:
        self._bytes[slot] = busy

    def share(self, cores: int) -> int:
        """The threads a busy worker should use just now."""
        return math.ceil(cores / max(1, self._bytes[:].count(1)))

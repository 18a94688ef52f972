"""The life of a worker process: one task at a time."""

import os
import pickle
import socket
import threading
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import psutil

from app import logs
from app.core.runtime import resources
from app.errors import LogdetError, TooLargeError
from app.jobs.link import HEADER, Assignment, BusyFlags, Done, Reserve, Setup, frame
from app.jobs.tasks import Send

# Less than this is not worth asking the server for.
_FREE_BYTES = 2**25


def work(link: socket.socket, flags: BusyFlags) -> None:
    server = _Server(link)
    server.send(os.getpid())
    setup: Setup = server.receive()
    cores, memory = resources.cores(), _Memory(server, setup.memory)
    resources.configure(threads=lambda: flags.share(cores), memory=setup.memory, reserve=memory.reserve)
    while server.wait():
        flags[setup.slot] = True
        assignment: Assignment = server.receive()
        logs.request_id.set(assignment.request_id)
        memory.granted = assignment.memory
        outcome = _outcome(assignment, setup, server.send)
        server.send(Done(outcome, retire=memory.grown() > setup.most_kept))
        flags[setup.slot] = False
        del assignment, outcome


def _outcome(assignment: Assignment, setup: Setup, send: Send) -> object:
    try:
        with _cluster(setup):
            return assignment.task.run(setup.limits, send)
    except LogdetError as error:
        # The traceback would keep the matrix alive while the worker is idle.
        return type(error)(error.code, error.detail, error.choices)
    except MemoryError:
        return TooLargeError(
            "memory_limit",
            "The server ran out of memory. Send a smaller input or `budget`, or give it more memory.",
        )
    except Exception as error:
        return logs.internal_error(error)


def _cluster(setup: Setup) -> AbstractContextManager[None]:
    if setup.cluster is None:
        return nullcontext()
    from app.cluster.backend import on_cluster

    return on_cluster(*setup.cluster)


class _Server:
    def __init__(self, link: socket.socket) -> None:
        self._link, self._incoming, self._sending = link, link.makefile("rb"), threading.Lock()

    def send(self, message: object) -> None:
        with self._sending:
            self._link.sendall(frame(message))

    def wait(self) -> bool:
        """Until a message begins; False if the server has gone."""
        return bool(self._incoming.peek(1))

    def receive(self) -> Any:
        return pickle.loads(self._incoming.read(*HEADER.unpack(self._incoming.read(HEADER.size))))


class _Memory:
    """Asks the server before much is taken. If there is no room just now, the server stops this worker."""

    def __init__(self, server: _Server, most: int) -> None:
        self._server, self._most, self._process = server, most, psutil.Process()
        self._at_start = self._private()
        self.granted = 0

    def grown(self) -> int:
        return max(0, self._private() - self._at_start)

    def reserve(self, needed: float) -> None:
        if needed > _FREE_BYTES and (total := min(self._most, int(needed) + self.grown())) > self.granted:
            self._server.send(Reserve(total))
            self.granted = self._server.receive()

    def _private(self) -> int:
        """Resident bytes, less those of mapped files, which the system can take back."""
        used = self._process.memory_info()
        return int(used.rss - getattr(used, "shared", 0))

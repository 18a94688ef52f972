"""The server's handles on the fork server and on each worker."""

import asyncio
import os
import pickle
import signal
import socket
import sys
from contextlib import suppress
from typing import Any, Self

from app.jobs.link import HEADER, BusyFlags, Setup, frame

_SECRET = "LOGDET_API_KEYS"


class DiedError(Exception):
    """The process ended before it answered. The message says how."""


class ForkServer:
    """A fresh interpreter, not a fork: forking a process that has threads is unsafe."""

    def __init__(self, process: asyncio.subprocess.Process, control: socket.socket, flags: BusyFlags) -> None:
        self._process, self._control, self._flags = process, control, flags

    @classmethod
    async def spawn(cls, flags: BusyFlags, *, cluster: bool, spawns: bool) -> Self:
        ours, theirs = socket.socketpair()
        ours.setblocking(False)
        environment = {name: value for name, value in os.environ.items() if name.upper() != _SECRET}
        with theirs:
            try:
                process = await asyncio.create_subprocess_exec(
                    # -P with our own path: another package called `app` in the working folder must not win.
                    *(sys.executable, "-P", "-m", "app.jobs.fork_server"),
                    *map(str, (os.getpid(), theirs.fileno(), flags.descriptor, int(cluster), int(spawns))),
                    env=environment | {"OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": os.pathsep.join(sys.path)},
                    stdin=asyncio.subprocess.DEVNULL,
                    pass_fds=(theirs.fileno(), flags.descriptor),
                    # Ctrl-C is for the server, which lets running requests finish first.
                    start_new_session=True,
                )
            except BaseException:
                ours.close()
                raise
        return cls(process, ours, flags)

    async def warm(self) -> None:
        if not await asyncio.get_running_loop().sock_recv(self._control, 1):
            raise DiedError(await self.wait())

    async def fork(self, setup: Setup) -> "Worker":
        ours, theirs = socket.socketpair()
        with theirs:
            reader, writer = await asyncio.open_connection(sock=ours)
            with suppress(OSError):
                socket.send_fds(self._control, [b"\0"], [theirs.fileno()])
        try:
            pid = await _receive(reader)
        except BaseException as error:
            writer.close()
            if isinstance(error, EOFError | OSError):
                raise DiedError("could not be forked") from None
            raise
        worker = Worker(pid, reader, writer, self._flags, setup.slot)
        worker.send(setup)
        return worker

    async def wait(self) -> str:
        return _cause(await self._process.wait())

    async def close(self) -> None:
        self._control.close()
        # Process.kill() polls first, which can steal the exit status from asyncio's watcher.
        if self._process.returncode is None:
            with suppress(ProcessLookupError):
                os.kill(self._process.pid, signal.SIGKILL)
        await self._process.wait()


class Worker:
    def __init__(
        self, pid: int, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, flags: BusyFlags, slot: int
    ) -> None:
        self.pid, self._writer = pid, writer
        self._messages: asyncio.Queue[Any] = asyncio.Queue()
        #: Whether it can take no more work; whether we ended it; and whether it had begun a task when it ended.
        self.gone = self.stopped = self.died_busy = False
        #: Gives how the process ended.
        self.ended = asyncio.create_task(self._listen(reader, flags, slot))

    def send(self, message: object) -> None:
        if not self._writer.is_closing():
            self._writer.write(frame(message))

    async def receive(self) -> Any:
        if isinstance(message := await self._messages.get(), DiedError):
            raise message
        return message

    def stop(self) -> None:
        """Native code cannot be interrupted, so work is stopped by a kill."""
        if not self.gone:
            self.stopped = True
            self._kill()

    def _kill(self) -> None:
        self.gone = True
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self.pid, signal.SIGKILL)

    async def _listen(self, reader: asyncio.StreamReader, flags: BusyFlags, slot: int) -> str:
        with suppress(EOFError, OSError):
            while True:
                self._messages.put_nowait(await _receive(reader))
        self._kill()
        self._writer.close()
        cause = await _reap(self.pid)
        self.died_busy, flags[slot] = flags[slot], False
        self._messages.put_nowait(DiedError(cause))
        return cause


async def _receive(reader: asyncio.StreamReader) -> Any:
    (size,) = HEADER.unpack(await reader.readexactly(HEADER.size))
    return pickle.loads(await reader.readexactly(size))


async def _reap(group: int) -> str:
    """Collect the worker and any child it left. Only on Linux does the server adopt them, and learn the cause."""
    cause = "ended"
    with suppress(ChildProcessError):
        while True:
            pid, status = os.waitpid(-group, os.WNOHANG)
            if pid == group:
                cause = _cause(os.waitstatus_to_exitcode(status))
            elif not pid:
                await asyncio.sleep(0.002)
    return cause


def _cause(status: int) -> str:
    if status >= 0:
        return f"exited with status {status}"
    if status == -signal.SIGKILL:
        return "was killed by SIGKILL, which is what the system sends when memory runs out"
    return f"was ended by signal {-status} ({signal.strsignal(-status)})"

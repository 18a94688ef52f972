"""The server's handle on one worker process."""

import asyncio
import os
import pickle
import signal
import socket
import sys
from contextlib import suppress
from typing import Any, Self

from app.jobs.link import HEADER, BusyFlags, frame


class WorkerDiedError(Exception):
    """The process ended before it answered. The message says how."""


class WorkerProcess:
    """A fresh interpreter, not a fork: forking a process that has threads is unsafe."""

    def __init__(
        self,
        process: asyncio.subprocess.Process,
        streams: tuple[asyncio.StreamReader, asyncio.StreamWriter],
        flags: BusyFlags,
        slot: int,
    ) -> None:
        self._process = process
        self._reader, self._writer = streams
        self._kill_reason: str | None = None
        self.died_busy = False
        self.ended = asyncio.create_task(self._reap(flags, slot))

    @classmethod
    async def spawn(cls, flags: BusyFlags, slot: int) -> Self:
        ours, theirs = socket.socketpair()
        with theirs:
            streams = await asyncio.open_connection(sock=ours)
            try:
                process = await asyncio.create_subprocess_exec(
                    # -P with our own path: another package called `app` in the working folder must not win.
                    *(sys.executable, "-P", "-m", "app.jobs.worker"),
                    *map(str, (os.getpid(), theirs.fileno(), flags.descriptor, slot)),
                    env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": os.pathsep.join(sys.path)},
                    stdin=asyncio.subprocess.DEVNULL,
                    pass_fds=(theirs.fileno(), flags.descriptor),
                    # Ctrl-C is for the server, which lets running requests finish first.
                    start_new_session=True,
                )
            except BaseException:
                streams[1].close()
                raise
        return cls(process, streams, flags, slot)

    @property
    def pid(self) -> int:
        return self._process.pid

    async def call(self, message: object) -> Any:
        """Send one message and wait for the reply."""
        try:
            if self._writer.is_closing():
                raise EOFError
            self._writer.write(frame(message))
            (size,) = HEADER.unpack(await self._reader.readexactly(HEADER.size))
            return pickle.loads(await self._reader.readexactly(size))
        except (EOFError, OSError):
            raise WorkerDiedError(await self.wait()) from None

    async def wait(self) -> str:
        """Wait for the process to end, and say how it did."""
        return await asyncio.shield(self.ended)

    def kill(self, reason: str = "was stopped") -> None:
        self._kill_reason = reason
        # Process.kill() polls first, which can steal the exit status from asyncio's watcher.
        if self._process.returncode is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, signal.SIGKILL)

    async def _reap(self, flags: BusyFlags, slot: int) -> str:
        status = await self._process.wait()
        self.died_busy, flags[slot] = flags[slot], False
        self._writer.close()
        if status >= 0:
            return f"exited with status {status}"
        if status == -signal.SIGKILL:
            return self._kill_reason or "was killed by SIGKILL, which is what the system sends when memory runs out"
        return f"was ended by signal {-status} ({signal.strsignal(-status)})"

"""Where incoming bytes wait for a worker: in memory while few, otherwise in a temporary file."""

import asyncio
import ctypes
import fcntl
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import IO, Self

from app.errors import storing

_PREFIX = "logdet-body-"
_MEMORY_BYTES = 2**20
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


class Spool:
    """Bytes of one body or file. Leaving the `with` block removes whatever reached the disk."""

    def __init__(self) -> None:
        self._chunks: list[bytes] = []
        self._pending = 0
        self._file: IO[bytes] | None = None
        self._writing: asyncio.Future[None] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._writing is not None:
            self._writing.cancel()
        if self._file is not None:
            # After a full disk, closing fails again; the file is removed all the same.
            with suppress(OSError):
                self._file.close()

    def add(self, chunk: bytes) -> None:
        self._chunks.append(chunk)
        self._pending += len(chunk)

    async def spill(self) -> None:
        """Move what has piled up to the file, in a thread: a slow disk must not stall other requests."""
        if self._pending >= _MEMORY_BYTES:
            await self._begin_write()

    async def path(self) -> Path:
        """The file, with everything in it."""
        await (await self._begin_write())
        return Path(self._open().name)

    async def content(self) -> bytes | Path:
        return b"".join(self._chunks) if self._file is None else await self.path()

    def _open(self) -> IO[bytes]:
        if self._file is None:
            with storing("the request", "TMPDIR"):
                self._file = tempfile.NamedTemporaryFile(prefix=_PREFIX)  # noqa: SIM115
                # The lock ends with this process, which is how `remove_orphans` knows a leftover.
                fcntl.flock(self._file, fcntl.LOCK_EX)
        return self._file

    async def _begin_write(self) -> asyncio.Future[None]:
        """One write is under way while the next bytes arrive."""
        if self._writing is not None:
            await self._writing
        chunks, self._chunks, self._pending = self._chunks, [], 0
        self._writing = asyncio.get_running_loop().run_in_executor(None, _write, self._open(), chunks)
        return self._writing


def _write(file: IO[bytes], chunks: list[bytes]) -> None:
    with storing("the request", "TMPDIR"):
        file.writelines(chunks)
        file.flush()


def keep_freed_buffers() -> None:
    """glibc would hand each spooled chunk back to the system, and fault it in again: a fifth of the time."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 4 * _MEMORY_BYTES)
        mallopt(_M_TRIM_THRESHOLD, 16 * _MEMORY_BYTES)


def remove_orphans() -> None:
    """Remove the files that a killed server left behind."""
    for path in Path(tempfile.gettempdir()).glob(f"{_PREFIX}*"):
        with suppress(OSError):
            # An empty one may be another server's, made but not yet locked.
            if path.is_file() and path.stat().st_size:
                with path.open("rb") as file:
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    path.unlink()

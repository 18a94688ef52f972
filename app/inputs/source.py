"""A file as a stream of bytes that can be read any number of times."""

import io
import lzma
import shutil
import struct
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Generator, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from errno import EINVAL
from functools import cached_property
from typing import IO, Any

from app.errors import InputError, storing
from app.inputs.limits import Limits

Stream = IO[bytes] | io.BufferedIOBase
Opener = Callable[[], AbstractContextManager[Stream]]

_HEAD_BYTES = 2**16
_DAMAGE = (
    *(EOFError, NotImplementedError, OSError, OverflowError, ValueError),
    *(lzma.LZMAError, struct.error, tarfile.TarError, zipfile.BadZipFile, zlib.error),
)


class Source:
    """`open` gives the bytes from their start, and `head` is the first of them, to recognise the format by."""

    def __init__(self, open: Opener, limits: Limits, cleanup: ExitStack) -> None:
        self.open, self.limits, self._cleanup = open, limits, cleanup
        with open() as stream:
            self.head = stream.read(_HEAD_BYTES)

    def inner(self, packing: str, open: Opener) -> "Source":
        """What `open` unpacks from this source, held to the limit on unpacked bytes."""

        @contextmanager
        def guarded() -> Iterator[Stream]:
            with ExitStack() as stack:
                with unpacking(packing):
                    stream = stack.enter_context(open())
                yield _Guarded(stream, packing, self.limits)

        return Source(guarded, self.limits, self._cleanup)

    def blocks(self, size: int) -> Generator[bytes, None, None]:
        with self.open() as stream:
            while block := stream.read(size):
                yield block

    def file(self) -> IO[bytes]:
        """The bytes for a reader that seeks. Packed ones are first written to a temporary file with no name."""
        self._seekable.seek(0)
        return self._seekable

    def scratch(self) -> IO[bytes]:
        """An empty file with no name, which lasts as long as the source."""

        def close() -> None:
            # After a full disk, closing fails again.
            with suppress(OSError):
                file.close()

        with storing("the unpacked file", "TMPDIR"):
            file = tempfile.TemporaryFile()  # noqa: SIM115
        self._cleanup.callback(close)
        return file

    @cached_property
    def zip(self) -> zipfile.ZipFile | None:
        """The directory of a zip archive, which is also what .npz files and workbooks are."""
        if not self.head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            return None
        with unpacking("zip"):
            return self._cleanup.enter_context(zipfile.ZipFile(self.file()))

    @cached_property
    def _seekable(self) -> IO[bytes]:
        stream: Any = self._cleanup.enter_context(self.open())
        if stream.seekable():
            return stream  # type: ignore[no-any-return]
        file = self.scratch()
        with storing("the unpacked file", "TMPDIR"):
            shutil.copyfileobj(stream, file, 2**20)
            file.flush()
        return file


@contextmanager
def unpacking(packing: str) -> Iterator[None]:
    """Report what an unpacking library raises as damage to the file."""
    try:
        yield
    except _DAMAGE as error:
        # Any other error number comes from the disk, which is no fault of the file.
        if getattr(error, "errno", None) not in (None, EINVAL):
            raise
        cause = "cut short" if isinstance(error, EOFError) else "damaged or cut short"
        raise InputError("corrupt_file", f"The {packing} file is {cause}. Compress or download it again.") from None


class _Guarded(io.BufferedIOBase):
    def __init__(self, stream: Stream, packing: str, limits: Limits) -> None:
        self._stream, self._packing, self._limits = stream, packing, limits
        self._total = 0

    def read(self, size: int | None = -1) -> bytes:
        assert size is not None
        assert size >= 0, "Unpacked bytes are read in bounded pieces"
        with unpacking(self._packing):
            block = self._stream.read(min(size, self._limits.max_unpacked_bytes - self._total + 1))
        self._total += len(block)
        self._limits.check("max_unpacked_bytes", self._total, "The number of bytes unpacked so far")
        return block

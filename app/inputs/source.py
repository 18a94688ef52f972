"""A stored file as a stream of bytes, unpacked as it is read."""

import bz2
import gzip
import re
import zlib
from collections.abc import Callable, Generator
from contextlib import closing
from io import BufferedIOBase
from pathlib import Path

from app.errors import InputError
from app.inputs.limits import Limits

_HEAD_BYTES = 2**16
_COMPRESSIONS: tuple[tuple[str, bytes, Callable[[Path], BufferedIOBase]], ...] = (
    ("gzip", rb"\x1f\x8b", gzip.GzipFile),
    ("bzip2", rb"BZh[1-9](1AY&SY|\x17rE8P\x90)", bz2.BZ2File),
)


class Source:
    """A file that can be read any number of times. `head` is its unpacked start, to recognise it by."""

    def __init__(self, path: Path, limits: Limits) -> None:
        self.path = path
        self.limits = limits
        limits.check("max_upload_bytes", path.stat().st_size, "The size of the file in bytes")
        with path.open("rb") as file:
            start = file.read(16)
        self._compression = next((c for c in _COMPRESSIONS if re.match(c[1], start)), None)
        with closing(self.blocks(_HEAD_BYTES)) as blocks:
            self.head = next(blocks, b"")

    def blocks(self, size: int) -> Generator[bytes, None, None]:
        """The unpacked bytes, at most `size` at a time."""
        if self._compression is None:
            with self.path.open("rb") as file:
                while block := file.read(size):
                    yield block
            return
        name, _, opener = self._compression
        total = 0
        with opener(self.path) as stream:
            while True:
                try:
                    block = stream.read(min(size, self.limits.max_unpacked_bytes - total + 1))
                except (OSError, EOFError, zlib.error) as error:
                    # An error number comes from the disk, which is no fault of the file.
                    if getattr(error, "errno", None) is not None:
                        raise
                    cause = "cut short" if isinstance(error, EOFError) else "damaged"
                    raise InputError(
                        "corrupt_file", f"The {name} file is {cause}. Compress or download it again."
                    ) from None
                if not block:
                    return
                total += len(block)
                self.limits.check("max_unpacked_bytes", total, "The number of bytes unpacked so far")
                yield block

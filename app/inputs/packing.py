"""Compression and archives, taken off layer by layer. A name in an archive is never used as a path."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import PurePosixPath
from typing import Any

from app.errors import InputError, TooLargeError
from app.inputs.formats.foreign import FROM_A_GIS
from app.inputs.picking import pick
from app.inputs.source import Source, Stream, unpacking
from app.inputs.text import quote

_MOST_MEMBERS = 10_000
_CHUNK_BYTES = 2**20
_COMPRESSIONS: tuple[tuple[str, bytes, Callable[[Any], Stream]], ...] = (
    ("gzip", rb"\x1f\x8b", lambda stream: gzip.GzipFile(fileobj=stream, mode="rb")),
    ("bzip2", rb"BZh[1-9](1AY&SY|\x17rE8P\x90)", bz2.BZ2File),
    # With each kind of check, and that header's own checksum.
    ("xz", rb"\xfd7zXZ\0\0(\0\xff\x12|\x01i\x22|\x04\xe6\xd6|\n\xe1\xfb)", lzma.LZMAFile),
)
# What archivers and publishers put beside the data.
_NOT_DATA = re.compile(
    r"(^|/)(__MACOSX/|\.[^/]*$|(readme|licen[sc]e|copying|notice)(\.\w+)?$|thumbs\.db$|desktop\.ini$)", re.I
)


def peel(source: Source, member: str | None) -> tuple[Source, str, str | None] | None:
    """The content of the outermost layer, that layer's name, and the member taken; None if there is no layer."""
    for name, signature, reader in _COMPRESSIONS:
        if re.match(signature, source.head):
            return _decompressed(source, name, reader), name, None
    if source.zip is not None:
        files = {info.filename: info for info in source.zip.infolist() if not info.filename.endswith("/")}
        name = _choose(list(files), member)
        return zip_member(source, files[name]), "zip", name
    if source.head[257:265].startswith((b"ustar\0", b"ustar  \0")):
        entries = _tar_entries(source, member)
        name = _choose(list(entries), member)
        return _tar_member(source, entries[name]), "tar", name
    return None


def zip_member(source: Source, info: zipfile.ZipInfo) -> Source:
    archive = source.zip
    assert archive is not None
    check_zip_member(info)
    source.limits.check("max_unpacked_bytes", info.file_size, f"The unpacked size of {quote(info.filename)}")
    return source.inner("zip", lambda: archive.open(info))


def check_zip_member(info: zipfile.ZipInfo) -> None:
    """Python unpacks the rarer methods without a bound on what one read returns."""
    if info.flag_bits & 1:
        raise InputError("unsupported_format", "The zip archive is encrypted. Send it without a password.")
    if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError(
            "unsupported_format",
            "The zip archive uses a method other than Deflate, such as Deflate64 or LZMA. "
            "Unpack it and send the file plain or in gzip.",
        )


def _decompressed(source: Source, name: str, reader: Callable[[Stream], Stream]) -> Source:
    @contextmanager
    def open() -> Iterator[Stream]:
        with source.open() as outer, reader(outer) as stream:
            yield stream

    return source.inner(name, open)


def _choose(names: list[str], member: str | None) -> str:
    data = [name for name in names if not _NOT_DATA.search(name)]
    candidates = [name for name in data if _is_collection_matrix(name)] or data
    if member not in names and len(same := [name for name in data if PurePosixPath(name).name == member]) == 1:
        return same[0]
    if member is None and any(name.lower().endswith(".shp") for name in data):
        raise InputError("unsupported_format", f"The archive holds a shapefile. {FROM_A_GIS}")
    if not candidates and member is None:
        raise InputError("empty_file", "The archive holds no data file. Pack it again, or send the file itself.")
    return pick("member", member, dict.fromkeys(names, ""), candidates)


def _is_collection_matrix(name: str) -> bool:
    """The SuiteSparse collection packs NAME/NAME.mtx with right-hand sides and coordinates beside it."""
    path = PurePosixPath(name)
    return path.stem == path.parent.name and path.suffix in (".mtx", ".rb")


def _tar_entries(source: Source, member: str | None) -> dict[str, tarfile.TarInfo]:
    entries = {}
    with unpacking("tar"), source.open() as stream, tarfile.open(fileobj=stream, mode="r|") as archive:
        for count, entry in enumerate(archive):
            source.limits.check(
                "max_unpacked_bytes", entry.offset_data + entry.size, "The unpacked size of the archive"
            )
            if count == _MOST_MEMBERS:
                raise TooLargeError(
                    "too_large", f"The archive has more than {_MOST_MEMBERS:,} members. Send the one file itself."
                )
            if entry.isreg() and not entry.issparse():
                entries[entry.name] = entry
            if entry.name == member:
                break
    return entries


def _tar_member(source: Source, entry: tarfile.TarInfo) -> Source:
    @contextmanager
    def open() -> Iterator[Stream]:
        with source.open() as outer:
            before = _Part(outer, entry.offset_data, last=False)
            while before.read(_CHUNK_BYTES):
                pass
            yield _Part(outer, entry.size, last=True)

    return source.inner("tar", open)


class _Part(io.BufferedIOBase):
    """The next `size` bytes of a stream. The `last` part reads on to the end, where gzip keeps its checksum."""

    def __init__(self, stream: Stream, size: int, *, last: bool) -> None:
        self._stream, self._left, self._last = stream, size, last

    def read(self, size: int | None = -1) -> bytes:
        wanted = min(self._left, size or 0)
        if len(block := self._stream.read(wanted)) < wanted:
            raise EOFError
        self._left -= wanted
        while self._last and size and not block and self._stream.read(_CHUNK_BYTES):
            pass
        return block

"""Text in any usual encoding and with any line ends, as numbered blocks of whole lines."""

import codecs
import re
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from typing import NamedTuple

import numpy as np

from app.errors import InputError, TooLargeError
from app.inputs.source import Source

# UTF-32 comes first, as its little-endian mark begins with that of UTF-16.
_WIDE_ENCODINGS = (
    (rb"\xff\xfe\0\0|\0\0\xfe\xff", "utf-32"),
    (rb"\xff\xfe|\xfe\xff", "utf-16"),
    (rb"([\t-~]\0\0\0){2}", "utf-32-le"),
    (rb"(\0\0\0[\t-~]){2}", "utf-32-be"),
    (rb"([\t-~]\0){2}", "utf-16-le"),
    (rb"(\0[\t-~]){2}", "utf-16-be"),
)
# A small packed file could otherwise keep a worker reading nothing for minutes.
_MOST_BLANK_BYTES = 2**23


class Block(NamedTuple):
    """Whole lines, each ending in LF, in an encoding that extends ASCII. `line` numbers the first."""

    line: int
    data: bytes


def text_head(source: Source) -> str:
    """The start of the file as text, to recognise it by."""
    encoding = _wide_encoding(source.head)
    if encoding:
        return source.head.decode(encoding, errors="replace").lstrip("\ufeff")
    return decode(source.head.removeprefix(codecs.BOM_UTF8))


def decode(data: bytes) -> str:
    """UTF-8, else Windows-1252. Digits are alike in all code pages, so a wrong guess only alters names."""
    try:
        return data.decode().replace("\ufeff", "")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def quote(text: str, length: int = 40) -> str:
    """A user's text, made safe to show in a message."""
    return repr(text if len(text) <= length else text[:length] + "…")


def listed(items: Iterable[str], most: int = 20) -> str:
    """The first few, and how many more there are."""
    whole = list(items)
    return ", ".join(whole[:most]) + (f" and {len(whole) - most:,} more" if len(whole) > most else "")


def text_blocks(source: Source, size: int) -> Generator[Block, None, None]:
    """The file in blocks of about `size` bytes."""
    longest = max(2**20, 64 * source.limits.max_dimension)
    line, rest, blank = 1, b"", 0
    with closing(source.blocks(size)) as raw:
        for index, piece in enumerate(_line_feeds(_narrow(raw, _wide_encoding(source.head)))):
            data = rest + (piece if index else piece.removeprefix(codecs.BOM_UTF8))
            if (nul := data.find(b"\0")) >= 0:
                line += data.count(b"\n", 0, nul)
                raise InputError(
                    "not_text",
                    f"Line {line:,} holds a zero byte, so the file is binary or damaged. "
                    "Save it again as UTF-8 text.",
                )
            if (blank := blank + len(piece) if piece.isspace() else 0) > _MOST_BLANK_BYTES:
                message = f"Up to line {line:,} there are over {_MOST_BLANK_BYTES:,} bytes of blank lines in a row."
                raise TooLargeError("too_large", f"{message} Remove them.")
            end = data.rfind(b"\n") + 1
            if end:
                yield Block(line, data[:end])
                line += int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n")))
            rest = data[end:]
            if len(rest) > longest:
                raise TooLargeError(
                    "too_large",
                    f"Line {line:,} is longer than {longest:,} bytes, a limit that grows with "
                    "LOGDET_MAX_DIMENSION. Put each point or entry on a line of its own.",
                )
    # Old DOS programs end a file with Ctrl-Z.
    if rest := rest.rstrip(b"\x1a"):
        yield Block(line, rest + b"\n")


def _wide_encoding(head: bytes) -> str | None:
    return next((name for pattern, name in _WIDE_ENCODINGS if re.match(pattern, head)), None)


def _narrow(pieces: Iterator[bytes], encoding: str | None) -> Iterator[bytes]:
    if encoding is None:
        yield from pieces
        return
    try:
        for text in codecs.iterdecode(pieces, encoding):
            yield text.encode()
    except UnicodeError:
        raise InputError(
            "not_text",
            f"The file begins as {encoding[:6].upper()} text, but is damaged, cut short or binary. "
            "Save it again as UTF-8 text.",
        ) from None


def _line_feeds(pieces: Iterator[bytes]) -> Iterator[bytes]:
    after_return = False
    for piece in pieces:
        # A CRLF may straddle two pieces.
        data = piece.removeprefix(b"\n") if after_return else piece
        after_return = piece.endswith(b"\r")
        if b"\r" in data:
            data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        yield data

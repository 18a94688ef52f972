"""Splits a multipart form as it streams in: files to disk, other fields kept as they came."""

from collections.abc import AsyncIterator
from contextlib import ExitStack

from python_multipart import MultipartParser
from python_multipart.exceptions import FormParserError
from python_multipart.multipart import parse_options_header

from app.api.spool import Spool
from app.errors import InputError, TooLargeError
from app.inputs.request.bodies import FormBody
from app.inputs.request.errors import shown
from app.inputs.request.form import LISTS, is_file_field

# Text fields are held in memory, so they are bounded apart from the upload.
_MAX_FIELDS = 64
_MAX_TEXT_BYTES = 2**20


async def split_form(chunks: AsyncIterator[bytes], boundary: bytes, cleanup: ExitStack) -> FormBody:
    """The form's parts. Starlette's parser gives files no path, and accepts a form that was cut short."""
    if not boundary:
        raise _broken("its Content-Type has no boundary")
    parts = _Parts(cleanup)
    try:
        parser = parts.parser(boundary)
        async for chunk in chunks:
            parser.write(chunk)
            for spool in parts.files.values():
                await spool.spill()
    except FormParserError as error:
        raise _broken(str(error)[:200]) from None
    if not parts.complete:
        raise _broken("it ends before its closing boundary")
    texts = {name: bytes(text) for name, text in parts.texts.items()}
    return FormBody({**texts, **{name: await spool.path() for name, spool in parts.files.items()}})


class _Parts:
    """Collects what the parser finds."""

    def __init__(self, cleanup: ExitStack) -> None:
        self.texts: dict[str, bytearray] = {}
        self.files: dict[str, Spool] = {}
        self.complete = False
        self._cleanup = cleanup
        self._name = ""
        self._text_bytes = 0
        self._header, self._value, self._disposition = bytearray(), bytearray(), b""

    def parser(self, boundary: bytes) -> MultipartParser:
        return MultipartParser(
            boundary,
            {
                "on_header_field": lambda data, start, end: self._header.extend(data[start:end]),
                "on_header_value": lambda data, start, end: self._value.extend(data[start:end]),
                "on_header_end": self._end_header,
                "on_headers_finished": self._begin_part,
                "on_part_data": lambda data, start, end: self._add(data[start:end]),
                "on_end": self._end,
            },
        )

    def _end_header(self) -> None:
        if self._header.lower() == b"content-disposition":
            self._disposition = bytes(self._value)
        self._header.clear()
        self._value.clear()

    def _begin_part(self) -> None:
        _, options = parse_options_header(self._disposition)
        self._disposition = b""
        if b"name" not in options:
            raise _broken("a part has no name in its Content-Disposition")
        name = self._name = options[b"name"].decode(errors="replace")
        if name in self.texts and name in LISTS:
            self._add(b",")
            return
        if name in self.texts or name in self.files:
            raise InputError("invalid_request", f"The form repeats the field {shown(name)}. Send it once.")
        if len(self.texts) >= _MAX_FIELDS:
            raise InputError(
                "invalid_request", f"The form has more than {_MAX_FIELDS} fields. /docs lists the valid ones."
            )
        if is_file_field(name) and options.get(b"filename"):
            self.files[name] = self._cleanup.enter_context(Spool())
        else:
            self.texts[name] = bytearray()

    def _add(self, data: bytes) -> None:
        name = self._name
        if name in self.files:
            self.files[name].add(data)
            return
        # A browser sends an empty part for a file that was not chosen; only that is let through.
        if is_file_field(name) and data:
            raise InputError(
                "invalid_request",
                f"`{name}` was sent as text. Send it as a file, with a file name: in curl, -F {name}=@PATH.",
            )
        self._text_bytes += len(data)
        if self._text_bytes > _MAX_TEXT_BYTES:
            raise TooLargeError(
                "too_large",
                f"With {shown(name)}, the form's text fields pass {_MAX_TEXT_BYTES:,} bytes. "
                "Send data as a file in the field `matrix` or `points`.",
            )
        self.texts[name] += data

    def _end(self) -> None:
        self.complete = True


def _broken(cause: str) -> InputError:
    return InputError(
        "invalid_form",
        f"The multipart form is broken: {cause}. Let the HTTP client write the form and its Content-Type "
        "header, as curl does with -F.",
    )

"""Takes in a request's body within its byte limit, without parsing it."""

from collections.abc import AsyncIterator
from contextlib import ExitStack

from fastapi import Request
from python_multipart.multipart import parse_options_header

from app.api.form import split_form
from app.api.spool import Spool
from app.errors import InputError
from app.inputs.limits import LimitName, Limits
from app.inputs.request.bodies import FormBody, JsonBody
from app.inputs.request.errors import shown

_FORM = b"multipart/form-data"


async def receive_json(request: Request, limits: Limits, cleanup: ExitStack) -> JsonBody:
    """Any content type but a form is read as JSON, since curl labels it urlencoded by default."""
    if parse_options_header(request.headers.get("content-type"))[0].strip() == _FORM:
        raise InputError(
            "unsupported_media_type", "This route takes JSON. Send a multipart form to /v1/logdet/upload."
        )
    spool = cleanup.enter_context(Spool())
    async for chunk in _chunks(request, limits, "max_json_bytes"):
        spool.add(chunk)
        await spool.spill()
    return JsonBody(await spool.content())


async def receive_form(request: Request, limits: Limits, cleanup: ExitStack) -> FormBody:
    """The form, with its files on disk until `cleanup` closes."""
    media_type, options = parse_options_header(request.headers.get("content-type"))
    if media_type.strip() != _FORM:
        raise InputError(
            "unsupported_media_type",
            "This route takes multipart/form-data, as curl sends with -F. Send JSON to /v1/logdet.",
        )
    chunks = _chunks(request, limits, "max_upload_bytes")
    return await split_form(chunks, options.get(b"boundary", b""), cleanup)


async def _chunks(request: Request, limits: Limits, limit: LimitName) -> AsyncIterator[bytes]:
    if request.query_params:
        raise InputError(
            "invalid_request",
            f"The URL has the parameter {shown(next(iter(request.query_params)))}. Send every field in the body.",
        )
    if (encoding := request.headers.get("content-encoding", "").lower()) not in ("", "identity"):
        raise InputError(
            "unsupported_media_type",
            f"The Content-Encoding is {shown(encoding)}. Send a plain body; an uploaded file may be gzip.",
        )
    limits.check(limit, int(request.headers.get("content-length", 0)), "The size of the body in bytes")
    received = 0
    async for chunk in request.stream():
        # A chunked body declares no length.
        received += len(chunk)
        limits.check(limit, received, "The number of bytes received so far")
        yield chunk

"""Takes in a request's body within its byte limit, without parsing it."""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import ExitStack

from fastapi import Request
from python_multipart.multipart import parse_options_header

from app.api.context import service
from app.api.form import split_form
from app.api.spool import Spool
from app.errors import InputError
from app.inputs.limits import LimitName
from app.inputs.request.bodies import Body, JsonBody
from app.inputs.request.errors import shown

#: The body's files stay on disk until the stack closes.
Receive = Callable[[Request, ExitStack], Awaitable[Body]]


async def receive_either(request: Request, cleanup: ExitStack) -> Body:
    """Any content type but a form is read as JSON, since curl labels it urlencoded by default."""
    if (boundary := _boundary(request)) is not None:
        return await split_form(_chunks(request, "max_upload_bytes"), boundary, cleanup)
    spool = cleanup.enter_context(Spool())
    async for chunk in _chunks(request, "max_json_bytes"):
        spool.add(chunk)
        await spool.spill()
    return JsonBody(await spool.content())


def _only(*, form: bool, refusal: str) -> Receive:
    async def receive(request: Request, cleanup: ExitStack) -> Body:
        if (_boundary(request) is not None) != form:
            raise InputError("unsupported_media_type", refusal)
        return await receive_either(request, cleanup)

    return receive


_TAKES_A_FORM = "This route takes multipart/form-data, as curl sends with -F."
receive_json = _only(form=False, refusal="This route takes JSON. Send a multipart form to /v1/logdet/upload.")
receive_form = _only(form=True, refusal=f"{_TAKES_A_FORM} Send JSON to /v1/logdet.")
receive_dataset = _only(form=True, refusal=f"{_TAKES_A_FORM} Send a file in the field `matrix` or `points`.")


def refuse_parameters(request: Request, *allowed: str) -> None:
    for name in request.query_params:
        if name not in allowed:
            remedy = f"This route takes {' and '.join(allowed)}." if allowed else "Send every field in the body."
            raise InputError("invalid_request", f"The URL has the parameter {shown(name)}. {remedy}")


def _boundary(request: Request) -> bytes | None:
    """None unless the body is a form."""
    media_type, options = parse_options_header(request.headers.get("content-type"))
    return options.get(b"boundary", b"") if media_type.strip() == b"multipart/form-data" else None


async def _chunks(request: Request, limit: LimitName) -> AsyncIterator[bytes]:
    refuse_parameters(request)
    if (encoding := request.headers.get("content-encoding", "").lower()) not in ("", "identity"):
        raise InputError(
            "unsupported_media_type",
            f"The Content-Encoding is {shown(encoding)}. Send a plain body; an uploaded file may be gzip.",
        )
    limits = service(request).settings.limits
    limits.check(limit, int(request.headers.get("content-length", 0)), "The size of the body in bytes")
    received = 0
    async for chunk in request.stream():
        # A chunked body declares no length.
        received += len(chunk)
        limits.check(limit, received, "The number of bytes received so far")
        yield chunk

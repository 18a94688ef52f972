"""The one place where a failure becomes a response: RFC 9457 problem details."""

import asyncio
from collections.abc import Mapping
from http import HTTPStatus

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, ConfigDict, Field
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.routing import Match, Mount
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from app.errors import BusyError, InputError, LogdetError, ServiceError, TooLargeError
from app.inputs.request.errors import shown
from app.logs import internal_error

MEDIA_TYPE = "application/problem+json"

_STATUS_OF_CODE = {
    "unauthorized": 401,
    "forbidden": 403,
    "not_found": 404,
    "dataset_not_found": 404,
    "job_not_found": 404,
    "method_not_allowed": 405,
    "dataset_in_use": 409,
    "unsupported_media_type": 415,
    "queue_full": 429,
    "cluster_unavailable": 503,
    "shutting_down": 503,
    "storage_failed": 503,
    "warming_up": 503,
    "workers_unavailable": 503,
}
# Python renamed these two in 3.13, and responses should not depend on its version.
_TITLES = {413: "Content Too Large", 422: "Unprocessable Content"}


class Problem(BaseModel):
    """Why a request was not answered (RFC 9457)."""

    model_config = ConfigDict(use_attribute_docstrings=True)

    type: str = "about:blank"
    """Always `about:blank`; `code` tells problems apart."""
    title: str
    """The name of the HTTP status."""
    status: int
    """The HTTP status."""
    code: str
    """A stable name for programs to test, such as `not_positive_definite`."""
    detail: str
    """For people: the place, the cause and the remedy. The wording may change."""
    choices: list[str | int] | None = Field(None, exclude_if=lambda choices: choices is None)
    """Only where a column, variable, sheet or member has to be named: the values that can be sent."""


def report_problems(app: FastAPI) -> None:
    """Make every failure of this application a problem response."""
    app.add_exception_handler(HTTPException, _routing_problem)
    app.add_exception_handler(RequestValidationError, _parameter_problem)
    app.add_middleware(_Problems)


class _Problems:
    """Middleware: after a catch-all handler Starlette raises again, and uvicorn drops the connection."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        begun = False

        async def send_noting(message: Message) -> None:
            nonlocal begun
            begun = True
            await send(message)

        try:
            await self._app(scope, receive, send_noting)
        except ClientDisconnect:
            pass  # Nobody is left to tell.
        except (Exception, asyncio.CancelledError) as error:
            if begun or scope["type"] != "http":
                raise
            await problem_response(_translate(error))(scope, receive, send)


def shutting_down() -> ServiceError:
    return ServiceError("shutting_down", "The server is shutting down. Send the request again later.")


def _translate(error: BaseException) -> LogdetError:
    # Uvicorn cancels the requests that outlast its shutdown, and would answer them in plain text.
    if isinstance(error, asyncio.CancelledError):
        return shutting_down()
    return error if isinstance(error, LogdetError) else internal_error(error)


async def _routing_problem(request: Request, error: Exception) -> Response:
    assert isinstance(error, HTTPException)
    path = shown(request.scope["path"])
    if error.status_code == 405:
        # Starlette names only the methods of the first route with this path.
        allowed = [method for method in ("GET", "POST", "DELETE") if _takes(request, method)] or ["GET"]
        detail = f"{path} does not take {request.method}. Use {' or '.join(allowed)}."
        headers = {"allow": ", ".join(allowed).replace("GET", "GET, HEAD")}
        return problem_response(InputError("method_not_allowed", detail), headers)
    detail = f"There is nothing at {path}. Post to /v1/logdet or /v1/logdet/upload; /docs describes both."
    return problem_response(InputError("not_found", detail))


def _takes(request: Request, method: str) -> bool:
    scope = {**request.scope, "method": method}
    routes = (route for route in request.app.routes if not isinstance(route, Mount))
    return any(route.matches(scope)[0] is Match.FULL for route in routes)


async def _parameter_problem(_: Request, error: Exception) -> Response:
    assert isinstance(error, RequestValidationError)
    findings = (f"`{item['loc'][-1]}` is {shown(item['input'])}. {item['msg']}." for item in error.errors())
    return problem_response(InputError("invalid_request", " ".join(findings)))


def problem_of(error: LogdetError) -> Problem:
    by_kind = 422 if isinstance(error, InputError) else 413 if isinstance(error, TooLargeError) else 500
    status = _STATUS_OF_CODE.get(error.code, by_kind)
    return Problem(
        title=_TITLES.get(status, HTTPStatus(status).phrase),
        status=status,
        code=error.code,
        choices=[_valid(choice) if isinstance(choice, str) else choice for choice in error.choices] or None,
        detail=_valid(error.detail),
    )


def _valid(text: str) -> str:
    """A user's text may not be valid Unicode."""
    return text.encode(errors="backslashreplace").decode()


def problem_response(error: LogdetError, headers: Mapping[str, str] | None = None) -> Response:
    problem = problem_of(error)
    if isinstance(error, BusyError):
        headers = {"retry-after": str(error.seconds)}
    elif problem.status == 401:
        headers = {"www-authenticate": "Bearer"}
    return Response(problem.model_dump_json(), problem.status, headers, MEDIA_TYPE)

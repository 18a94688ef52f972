"""Gives each request an id, and logs and counts it by its route, never by its URL."""

import re
import secrets
import time

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from app.api.metrics import count_request
from app.logs import log, request_id

_METHODS = ("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS")
# These are polled, and would bury the rest.
_QUIET = ("/healthz", "/readyz", "/metrics")
# What nginx logs when the client left first.
_CLIENT_GONE = 499


class AccessLog:
    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        given = Headers(scope=scope).get("x-request-id", "")
        id = given if re.fullmatch(r"[A-Za-z0-9._-]{1,64}", given) else secrets.token_hex(8)
        started, status = time.monotonic(), _CLIENT_GONE

        async def send_with_id(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                message["headers"] = [*message.get("headers", ()), (b"x-request-id", id.encode())]
            await send(message)

        request_id.set(id)
        try:
            return await self._app(scope, receive, send_with_id)
        finally:
            method = scope["method"] if scope["method"] in _METHODS else "other"
            route, seconds = getattr(scope.get("route"), "path", "other"), time.monotonic() - started
            count_request(method, route, status, seconds)
            if route not in _QUIET:
                log("Request", method=method, route=route, status=status, seconds=round(seconds, 4))

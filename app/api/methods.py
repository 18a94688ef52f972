"""HEAD wherever there is GET, as RFC 9110 asks."""

from starlette.types import ASGIApp, Receive, Scope, Send


class HeadAsGet:
    """The server leaves out the body. `state.head` tells an endless stream not to begin."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope.get("method") != "HEAD":
            return await self._app(scope, receive, send)
        inner = {**scope, "method": "GET", "state": {**scope.get("state", {}), "head": True}}
        try:
            return await self._app(inner, receive, send)
        finally:
            scope["route"] = inner.get("route")

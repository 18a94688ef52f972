"""Keeps other sites' pages away from a server that has no keys because it listens on loopback alone.

A browser lets any page post a form there, which its `Origin` shows. A page that points its own name at 127.0.0.1
can read the answers too, which its `Host` shows. Other programs send no `Origin`.
"""

from collections.abc import Sequence
from functools import cache
from ipaddress import ip_address
from urllib.parse import urlsplit

import psutil
from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send

from app.api.problems import problem_response
from app.errors import InputError
from app.inputs.request.errors import shown


class LocalGuard:
    def __init__(self, app: ASGIApp, hosts: Sequence[str], origins: Sequence[str]) -> None:
        self._app, self._origins = app, {origin.lower() for origin in origins}
        self._hosts = {"*" if host == "*" else _name(host) for host in hosts}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        refusal = self._refusal(scope) if scope["type"] == "http" else None
        guarded = refusal and _on_loopback_alone(*scope.get("server") or ("", None))
        await (problem_response(refusal) if refusal and guarded else self._app)(scope, receive, send)

    def _refusal(self, scope: Scope) -> InputError | None:
        headers = Headers(scope=scope)
        host, origin = headers.get("host", "localhost").lower(), headers.get("origin", "").lower()
        if not (_is_local(_name(host)) or self._hosts & {"*", _name(host)}):
            message = f"This server has no keys, and the Host {shown(host)} is not one of its names."
            return InputError("forbidden", f"{message} Use localhost, or add the name to LOGDET_ALLOWED_HOSTS.")
        # A proxy may have replaced the Host of the server's own page.
        own = (site := origin.partition("://")[2]) == host or _name(site) in self._hosts - {"*", ""}
        if origin and not (own or self._origins & {"*", origin} or scope["method"] in ("GET", "HEAD")):
            message = f"This server has no keys, and the request comes from a page of {shown(origin)}."
            return InputError("forbidden", f"{message} To allow that, add it to LOGDET_CORS_ORIGINS.")
        return None


def _name(host: str) -> str:
    """Without its port."""
    try:
        return (urlsplit(f"//{host}").hostname or "").removesuffix(".")
    except ValueError:
        return ""


def _is_local(name: str) -> bool:
    try:
        return ip_address(name.removeprefix("::ffff:")).is_loopback
    except ValueError:
        return name == "localhost" or name.endswith(".localhost")


@cache
def _on_loopback_alone(address: str, port: int | None) -> bool:
    """The address is that of one connection. A server on all interfaces can be reached through loopback too."""
    if not _is_local(address):
        return False
    sockets = psutil.Process().net_connections("tcp")
    return all(
        _is_local(it.laddr.ip) for it in sockets if it.status == psutil.CONN_LISTEN and it.laddr.port == port
    )

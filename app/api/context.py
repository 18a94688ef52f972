"""What every route needs of its request."""

import asyncio
from collections.abc import Coroutine
from typing import TypeVar, cast

from fastapi import Request
from starlette.requests import ClientDisconnect

from app.jobs.service import Service

Value = TypeVar("Value")


def service(request: Request) -> Service:
    return cast(Service, request.state.service)


def owner(request: Request) -> str:
    """Whose jobs and datasets the request may see."""
    return cast(str, request.state.owner)


async def while_connected(request: Request, work: Coroutine[None, None, Value]) -> Value:
    """The work's result. It is cancelled if the client goes. The body must have been read."""
    task = asyncio.create_task(work)
    # With the body read, the only message left to receive is the disconnect.
    gone = asyncio.ensure_future(request.receive())
    try:
        await asyncio.wait((task, gone), return_when=asyncio.FIRST_COMPLETED)
        if not task.done():
            raise ClientDisconnect
        return task.result()
    finally:
        task.cancel()
        gone.cancel()

"""Logs as one JSON object a line. Callers pass fixed messages and fields of our own, never a user's text."""

import json
import logging
import traceback
from contextvars import ContextVar
from datetime import UTC, datetime

from app.errors import ServiceError

#: The HTTP request on whose behalf this code runs.
request_id: ContextVar[str | None] = ContextVar("request_id", default=None)

_logger = logging.getLogger("logdet")


def log(message: str, level: int = logging.INFO, **fields: object) -> None:
    _logger.log(level, message, extra={"fields": fields})


def internal_error(error: BaseException) -> ServiceError:
    """Log a bug, and return what the caller is told."""
    _logger.error("Internal error", exc_info=error)
    return ServiceError(
        "internal_error",
        f"The service failed with {type(error).__name__}. This is a bug, not a fault in the request: "
        "please report it, with the traceback from the server's log.",
    )


def configure() -> None:
    """Send our log and uvicorn's to standard error. Its access log shows whole URLs, so ours replaces it."""
    handler = logging.StreamHandler()
    handler.setFormatter(_Json())
    for name, handlers in (("logdet", [handler]), ("uvicorn", [handler]), ("uvicorn.access", [])):
        logger = logging.getLogger(name)
        logger.handlers, logger.propagate = list(handlers), False
        logger.setLevel(logging.INFO)


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "message": record.getMessage().strip(),
            "request_id": request_id.get(),
            **getattr(record, "fields", {}),
        }
        if record.exc_info and record.exc_info[0]:
            # An exception's own message may quote a request.
            entry |= {"error": record.exc_info[0].__name__, "traceback": traceback.format_tb(record.exc_info[2])}
        return json.dumps({name: value for name, value in entry.items() if value is not None})

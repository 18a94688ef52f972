"""How the service's own faults are logged and reported."""

import logging
import traceback

from app.errors import ServiceError

# Uvicorn gives this logger a handler however it is started. In a worker, errors go to standard error.
log = logging.getLogger("uvicorn.error")


def internal_error(error: BaseException) -> ServiceError:
    """Log a bug, and return what the caller is told."""
    # The message may quote a request, so it is escaped: it cannot forge a line or drive a terminal.
    log.error("Internal error: %.500a\n%s", error, "".join(traceback.format_tb(error.__traceback__)).rstrip())
    return ServiceError(
        "internal_error",
        f"The service failed with {type(error).__name__}. This is a bug, not a fault in the request: "
        "please report it, with the traceback from the server's log.",
    )

"""The one tree of errors. Each has a stable code, and a detail that names the cause and the remedy."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager


class LogdetError(Exception):
    """Any failure that is reported to the caller."""

    def __init__(self, code: str, detail: str, choices: Sequence[str | int] = ()) -> None:
        """`choices` are the valid values, where the caller has to name a column or a part of a file."""
        super().__init__(code, detail)
        self.code, self.detail, self.choices = code, detail, tuple(choices)

    def __str__(self) -> str:
        return self.detail


class InputError(LogdetError):
    """A request, file or matrix that cannot be answered."""


class TooLargeError(LogdetError):
    """An input, or the memory it would need, is past a limit."""


class ServiceError(LogdetError):
    """The service's own fault."""


class BusyError(LogdetError):
    """The service has no room for the request just now. It may have in `seconds`."""

    def __init__(self, code: str, detail: str, seconds: int = 1) -> None:
        super().__init__(code, detail)
        self.seconds = seconds


@contextmanager
def storing(what: str, setting: str) -> Iterator[None]:
    """Report a failed write, such as one to a full disk. `setting` names the folder written to."""
    try:
        yield
    except OSError as error:
        raise ServiceError(
            "storage_failed",
            f"The server could not store {what}: {error.strerror}. "
            f"Try again later, or give the server more room in {setting}.",
        ) from error

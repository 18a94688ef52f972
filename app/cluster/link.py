"""A connection to a Dask scheduler that never waits without end."""

import asyncio
import logging
import socket
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import partial
from typing import Any

from distributed import Client, Future, wait
from distributed.comm import get_address_host_port

from app.cluster import remote
from app.core.preconditioners.vecchia import BreakdownError
from app.core.runtime.clock import check_time
from app.errors import ServiceError

# An attempt is given the first. While the scheduler's port stays open it is only slow, and has until the second.
_ANSWER_SECONDS, _SLOW_SECONDS = 10, 300
# Long enough for a worker to be restarted, or an autoscaler to notice the waiting tasks.
_NO_WORKERS_SECONDS = 60
_POLL_SECONDS, _FETCH_SECONDS = 0.5, 300

# The service reports these faults itself, and sends large data on purpose.
logging.getLogger("distributed").setLevel(logging.CRITICAL + 1)
warnings.filterwarnings("ignore", module="distributed")


class Link:
    """TLS, and all else about the connection, comes from Dask's own configuration."""

    def __init__(self, address: str) -> None:
        self._address = address
        connect = partial(
            Client, address, timeout=_ANSWER_SECONDS / 2, set_as_default=False, direct_to_workers=False
        )
        self.client: Any = self._patiently(connect, "its scheduler cannot be reached")
        self.workers = self.threads = 0
        self._staffed = time.monotonic()

    def close(self) -> None:
        """The scheduler then drops whatever was submitted, as it does when this process is killed."""
        with suppress(Exception):
            self.client.close(timeout=1)

    def count(self) -> int:
        """The cluster's threads just now."""
        threads = self._patiently(
            lambda: self.client.sync(self.client.scheduler.ncores, callback_timeout=_ANSWER_SECONDS),
            "its scheduler has stopped answering",
        )
        self.workers, self.threads = max(self.workers, len(threads)), sum(threads.values())
        if threads:
            self._staffed = time.monotonic()
        elif time.monotonic() - self._staffed > _NO_WORKERS_SECONDS:
            raise _unavailable(f"it has had no worker for {_NO_WORKERS_SECONDS} seconds")
        return self.threads

    def _patiently(self, attempt: Callable[[], Any], fault: str) -> Any:
        started = time.monotonic()
        while True:
            began = time.monotonic()
            try:
                return attempt()
            except Exception as error:
                # A refusal, as of a certificate, comes at once.
                slow = began + _ANSWER_SECONDS / 4 < time.monotonic() < started + _SLOW_SECONDS
                if not (slow and self._listens()):
                    raise _unavailable(f"{fault} ({type(error).__name__})") from None
            check_time()

    def _listens(self) -> bool:
        with suppress(OSError, ValueError), socket.create_connection(get_address_host_port(self._address), 5):
            return True
        return False

    def send(self, values: Sequence[object]) -> list[Future]:
        return self.run(remote.keep, [remote.Parcel(value) for value in values], [remote.DIGEST] * len(values))

    def run(self, function: Any, *arguments: Sequence[object]) -> list[Future]:
        try:
            futures: list[Future] = self.client.map(function, *arguments, pure=False)
        except Exception:
            raise _unavailable("its scheduler has stopped answering") from None
        return futures

    def gather(self, futures: list[Future]) -> list[Any]:
        while not all(future.done() for future in futures):
            check_time()
            try:
                with self.client.as_current():
                    wait(futures, timeout=_POLL_SECONDS)
            except (TimeoutError, CancelledError, asyncio.CancelledError):
                self.count()

        async def fetch() -> Any:
            return await self.client.gather(futures, asynchronous=True)

        try:
            results: list[Any] = self.client.sync(fetch, callback_timeout=_FETCH_SECONDS)
        except BreakdownError:
            raise
        except remote.OtherReleaseError:
            raise _unavailable("a worker runs another release of this package") from None
        except (Exception, asyncio.CancelledError) as error:
            if "deserialization of the task graph" in str(error):
                raise _unavailable("its scheduler cannot load the tasks: it needs this package too") from None
            raise _unavailable(f"a task failed with {type(error).__name__}") from None
        return results


def _unavailable(cause: str) -> ServiceError:
    return ServiceError(
        "cluster_unavailable",
        f"This problem is large enough for the Dask cluster, but {cause}. Try again later; or mend the cluster, "
        "or unset LOGDET_DASK_SCHEDULER, on the server.",
    )

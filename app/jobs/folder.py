"""The data folder: who holds it, and how much may be stored in it."""

import fcntl
import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from logging import WARNING
from pathlib import Path

from app.errors import ServiceError, TooLargeError, storing
from app.logs import log

# A server that is being replaced may still be shutting down.
_LOCK_SECONDS = 10


class Folder:
    """All is written under `incoming` and then renamed, so a crash or a full disk leaves nothing half made."""

    def __init__(self, root: Path, quota: int) -> None:
        self.root, self.quota = root, quota
        self.incoming, self.datasets, self.requests = (root / name for name in ("incoming", "datasets", "requests"))
        #: Workers make it when they need it, and it is outside the quota.
        self.cache = root / "cache"
        remove(self.incoming)
        for path in (self.incoming, self.datasets, self.requests):
            path.mkdir(mode=0o700, exist_ok=True)
        #: The bytes of datasets, and of the files of unfinished jobs.
        self.used = bytes_in(self.datasets) + bytes_in(self.requests)

    @contextmanager
    def staging(self, what: str) -> Iterator[Path]:
        """An empty folder, removed at the end unless it was kept."""
        with storing(what, "LOGDET_DATA_DIR"):
            path = Path(tempfile.mkdtemp(dir=self.incoming))
        try:
            yield path
        finally:
            remove(path)

    def keep(self, staged: Path, target: Path) -> None:
        """Move a staged folder into place for good, within the quota."""
        if self.used + (size := bytes_in(staged)) > self.quota:
            raise over_quota(size, self.quota - self.used)
        target.parent.mkdir(exist_ok=True)
        sync(staged)
        staged.rename(target)
        self.used += size
        sync(target.parent)
        sync(target.parent.parent)

    def discard(self, path: Path) -> None:
        """Works on a full disk too."""
        if path.exists():
            self.used -= bytes_in(path)
            try:
                path = path.rename(self.incoming / f"discarded-{path.name}")
            finally:
                remove(path)


def over_quota(size: int, room: int) -> TooLargeError:
    return TooLargeError(
        "quota_exceeded",
        f"Storing this takes {size:,} bytes, and the quota leaves {max(0, room):,}. Delete datasets that are no "
        "longer needed, or raise LOGDET_MAX_STORED_BYTES on the server.",
    )


def bytes_in(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def remove(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def hold(chosen: Path | None, quota: int) -> Iterator[Folder]:
    """The chosen folder, or the default. A server with neither still runs, on one that ends with it."""
    with ExitStack() as stack:
        try:
            root = (chosen or _default()).expanduser().absolute()
            stack.enter_context(_locked(root, _LOCK_SECONDS if chosen else 0))
            folder = Folder(root, quota)
        except (OSError, RuntimeError) as error:
            cause = "another server is using it" if isinstance(error, BlockingIOError) else str(error)
            if chosen:
                raise unusable(cause) from None
            log("Jobs and datasets will not outlive this server. Set LOGDET_DATA_DIR", WARNING, cause=cause)
            folder = Folder(Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="logdet-data-"))), quota)
        yield folder


def unusable(cause: str) -> ServiceError:
    return ServiceError("storage_failed", f"LOGDET_DATA_DIR cannot be used: {cause}. Mend that, or choose another.")


def _default() -> Path:
    return Path(os.environ.get("XDG_DATA_HOME") or "~/.local/share", "logdet")


@contextmanager
def _locked(root: Path, seconds: float) -> Iterator[None]:
    """The lock ends with the process, however that ends."""
    root.mkdir(mode=0o700, parents=True, exist_ok=True)
    deadline = time.monotonic() + seconds
    with (root / "lock").open("a") as file:
        while True:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                if time.monotonic() >= deadline:
                    raise
                time.sleep(0.1)
        yield

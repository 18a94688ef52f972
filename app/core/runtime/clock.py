"""Time limits. The core reads the clock here alone."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from time import monotonic

from app.core import cost_model

_deadline: ContextVar[float] = ContextVar("deadline", default=math.inf)


class OutOfTimeError(Exception):
    """The deadline passed. It is raised between tasks, so whatever outlives it must be updated in one step."""


@dataclass(frozen=True)
class Clock:
    """A time limit in seconds, from the moment this was made."""

    limit: float = math.inf
    started: float = field(default_factory=lambda: monotonic())

    @property
    def limited(self) -> bool:
        return self.limit < math.inf

    @property
    def elapsed(self) -> float:
        return monotonic() - self.started

    @property
    def late(self) -> bool:
        """Whether it is too late for a larger preconditioner, so that the limit may have shaped the result."""
        return self.past(cost_model.PRECONDITIONING_SHARE)

    def past(self, share: float) -> bool:
        """Whether this share of the limit has gone."""
        return self.elapsed > share * self.limit

    @contextmanager
    def enforced(self) -> Iterator[None]:
        """Within the block, `check_time` keeps to this limit and to no other."""
        token = _deadline.set(self.started + self.limit)
        try:
            yield
        finally:
            _deadline.reset(token)


def check_time() -> None:
    if monotonic() > _deadline.get():
        raise OutOfTimeError

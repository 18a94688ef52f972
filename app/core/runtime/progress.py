"""What another thread may learn of a computation under way. Watching costs the computation nothing."""

import math
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Literal

from app.core.interface.estimate import Estimate
from app.core.interface.result import Iteration

Phase = Literal["queued", "reading", "planning", "preconditioning", "probing", "factorising", "finished"]
#: Gives the products made, and the best estimate so far.
State = Callable[[], tuple[int, Estimate | None]]


@dataclass(frozen=True)
class Progress:
    """How far a computation has come."""

    phase: Phase
    matvecs: int = 0
    estimate: float | None = None
    interval: tuple[float, float] | None = None
    iterations: tuple[Iteration, ...] = ()


@dataclass
class Watch:
    #: Called at each new phase, before native code that might keep other threads from running.
    notify: Callable[[], None]
    phase: Phase = "reading"
    state: State = lambda: (0, None)
    #: On the clock of time.monotonic(); and the answer to give if the computation does not stop there.
    deadline: float = math.inf
    so_far: Callable[[], Any] = lambda: None
    iterations: tuple[Iteration, ...] = ()

    def progress(self) -> Progress:
        matvecs, best = self.state()
        if best is None or not all(map(math.isfinite, best.interval)):
            return Progress(self.phase, matvecs, iterations=self.iterations)
        return Progress(self.phase, matvecs, float(best.value), best.interval, self.iterations)


current: ContextVar[Watch | None] = ContextVar("watch", default=None)


def begin(state: State, deadline: float, so_far: Callable[[], Any]) -> None:
    if watch := current.get():
        watch.state, watch.so_far, watch.deadline = state, so_far, deadline
    enter("planning")


def iterated(iterations: tuple[Iteration, ...]) -> None:
    if watch := current.get():
        watch.iterations = iterations
        watch.notify()


def enter(phase: Phase) -> None:
    if (watch := current.get()) and watch.phase != phase:
        watch.phase = phase
        watch.notify()

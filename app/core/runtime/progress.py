"""What another thread may learn of a computation under way. Watching costs the computation nothing."""

import math
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from app.core.interface.estimate import Estimate
from app.core.interface.result import Iteration
from app.core.runtime.wait import Wait

Phase = Literal["queued", "reading", "planning", "preconditioning", "probing", "factorising", "finished"]
#: Gives the products made, and the best estimate so far.
State = Callable[[], tuple[int, Estimate | None]]
# Native code may follow, during which no other thread can report.
_WORTH_TELLING = 0.2


@dataclass(frozen=True)
class Progress:
    """How far a computation has come."""

    phase: Phase
    matvecs: int = 0
    estimate: float | None = None
    interval: tuple[float, float] | None = None
    iterations: tuple[Iteration, ...] = ()
    fraction: float | None = None
    seconds_remaining: float | None = None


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
    wait: Wait = field(default_factory=Wait)

    def progress(self) -> Progress:
        matvecs, best = self.state()
        found = Progress(self.phase, matvecs, iterations=self.iterations)
        if best and all(map(math.isfinite, best.interval)):
            found = replace(found, estimate=float(best.value), interval=best.interval)
        if (left := self.wait.seconds) is None:
            return found
        elapsed = self.wait.clock.elapsed
        left = max(0.0, min(left, self.deadline - self.wait.clock.started - elapsed))
        # To two digits, so that a long job does not report a change at every glance.
        fraction = min(0.99, round(elapsed / (elapsed + left + 1e-9), 2))
        return replace(found, fraction=fraction, seconds_remaining=float(f"{left:.2g}"))


current: ContextVar[Watch | None] = ContextVar("watch", default=None)


def begin(state: State, deadline: float, so_far: Callable[[], Any]) -> None:
    if watch := current.get():
        watch.state, watch.so_far, watch.deadline, watch.wait = state, so_far, deadline, Wait()
    enter("planning")


def expect(work: float, *, at_least: bool = False) -> None:
    """This much is left of the solver's run, in the cost model's seconds."""
    if (watch := current.get()) and work < 1e8:
        watch.wait.expect(max(work, (watch.wait.goal or 0.0) - watch.wait.done) if at_least else work)
        if work > _WORTH_TELLING and not at_least:
            watch.notify()


def advance(work: float) -> None:
    if watch := current.get():
        watch.wait.advance(work)


def next_round(following: float, *, earlier: int = 0) -> None:
    """A solver's run begins, and about this many will follow: like it, or like so many `earlier` ones."""
    if watch := current.get():
        watch.wait.next_round(following, earlier=earlier)


def iterated(iterations: tuple[Iteration, ...]) -> None:
    if watch := current.get():
        watch.iterations = iterations
        watch.notify()


def enter(phase: Phase) -> None:
    if (watch := current.get()) and watch.phase != phase:
        watch.phase = phase
        watch.notify()

"""How long a computation will still take: the cost model's forecast, corrected by the pace measured so far."""

from dataclasses import dataclass, field

from app.core.runtime.clock import Clock

# The pace is taken as 1 until about this much work has been timed.
_PRIOR_SECONDS = 0.1
# Work that has overrun its forecast is taken to need this share of its time again.
_OVERRUN = 0.3


@dataclass
class Wait:
    """Work is in the cost model's seconds. A round is one solver's run, of which a sweep or a fit has many."""

    clock: Clock = field(default_factory=Clock)
    #: The work done; what it will be at the end of this round, if that is known; and when either last changed.
    done: float = 0.0
    goal: float | None = None
    changed: float = 0.0
    #: The time that the work done has taken.
    timed: float = 0.0
    #: When this round began, how long the one before it took, and how many like it will follow.
    began: float = 0.0
    before: float = 0.0
    rounds: float = 0.0
    #: How long each of those will take, where that is known better than from this one.
    usual: float | None = None

    def expect(self, work: float) -> None:
        self.goal, self.changed = self.done + work, self.clock.elapsed

    def advance(self, work: float) -> None:
        now = self.clock.elapsed
        self.done, self.timed, self.changed = self.done + work, self.timed + now - self.changed, now

    def next_round(self, following: float, *, earlier: int = 0) -> None:
        """If those that follow will be like the `earlier` rounds, and not like this one, give their number."""
        now = self.clock.elapsed
        self.usual = now / earlier if earlier else None
        self.goal, self.changed, self.began, self.before, self.rounds = None, now, now, now - self.began, following

    @property
    def seconds(self) -> float | None:
        now, goal = self.clock.elapsed, self.goal
        if goal is None and not self.before:
            return None
        pace, spent = (self.timed + _PRIOR_SECONDS) / (self.done + _PRIOR_SECONDS), now - self.began
        left = self.before - spent if goal is None else pace * (goal - self.done) - (now - self.changed)
        left = max(left, _OVERRUN * min(spent, 10 * (now - self.changed)))
        return left + self.rounds * (self.usual or max(spent + left, self.before))

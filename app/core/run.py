"""The state of one computation, shared by whichever estimators work on it."""

import math
import secrets
import time
from dataclasses import dataclass, field

import numpy as np

from app.core.estimate import Estimate
from app.core.operators.base import Operator
from app.core.options import Options
from app.core.refusals import not_positive_definite, singular
from app.core.result import Diagnostics, Notice
from app.errors import InputError


def draw_seed() -> int:
    """31 bits, so that it fits R's integers."""
    return secrets.randbits(31)


@dataclass(frozen=True)
class Outcome:
    """An estimator's answer, before it is judged against the request."""

    estimate: Estimate
    diagnostics: Diagnostics
    notices: tuple[Notice, ...] = ()
    #: False where the estimator set out to show that the matrix is positive definite, and stopped short.
    proven: bool = True


@dataclass
class Run:
    operator: Operator
    options: Options
    started: float
    #: The narrowest answer offered so far: what comes back when time runs out.
    best: Outcome | None = None
    seed: int = field(init=False)
    rng: np.random.Generator = field(init=False)

    def __post_init__(self) -> None:
        self.seed = draw_seed() if self.options.seed is None else int(self.options.seed)
        self.rng = np.random.default_rng(self.seed)

    @property
    def matvecs_left(self) -> float:
        return (self.options.budget or math.inf) - self.operator.work.matvecs

    def time_spent(self, share: float) -> bool:
        """Whether this share of the time limit has gone. Never true without a limit."""
        return time.monotonic() - self.started > share * (self.options.time_limit or math.inf)

    def offer(self, outcome: Outcome) -> Outcome:
        if self.best is None or outcome.estimate.reach <= self.best.estimate.reach:
            self.best = outcome
        return outcome

    def met(self, estimate: Estimate) -> bool:
        tolerance = self.options.tolerance(estimate.value)
        return tolerance is not None and estimate.reach <= tolerance

    def settled(self, outcome: Outcome) -> bool:
        return self.met(outcome.estimate) and outcome.proven

    def budget_too_small(self, least: int, remedy: str = "") -> InputError:
        return InputError(
            "invalid_request",
            f"The budget is too small for {self.options.chosen_method} on this matrix. "
            f"Send a `budget` of at least {least}{remedy}.",
        )

    def refusal(self, evidence: str, *, clear: bool) -> InputError:
        """The error for a non-positive pivot or Ritz value; `clear` if it is too large to be rounding."""
        if clear and not self.operator.semidefinite:
            return not_positive_definite(evidence)
        return singular(self.options.shift, evidence)

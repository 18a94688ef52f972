"""The state of one computation, shared by whichever estimators work on it."""

import math
import secrets
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar, cast

import numpy as np

from app.core.arrays import EPS, Floats
from app.core.estimate import Estimate
from app.core.operators.base import Operator
from app.core.options import Options
from app.core.refusals import not_positive_definite, singular, too_coarse
from app.core.result import Diagnostics, Notice
from app.errors import InputError

Made = TypeVar("Made")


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
    #: Gives the tolerance for a log-determinant, where that is not what the options' own is relative to.
    accuracy: Callable[[float], float | None] | None = None
    #: What does not depend on the shift, and so serves every run of a sweep.
    shared: dict[str, Any] = field(default_factory=dict)
    #: Products of the budget that went before the estimator began, and those that are set aside for later.
    spent: int = 0
    reserved: int = 0
    #: The narrowest answer offered so far: what comes back when time runs out.
    best: Outcome | None = None
    #: With `trace`: the estimates offered, by the products made; and the preconditioner's low-rank eigenvalues.
    history: dict[int, Estimate] = field(default_factory=dict)
    spectrum: Floats | None = None
    seed: int = field(init=False)
    rng: np.random.Generator = field(init=False)

    def __post_init__(self) -> None:
        given = (self.options.seed, self.options.plan.seed if self.options.plan else None)
        self.seed = next((int(seed) for seed in given if seed is not None), draw_seed())
        self.rng = np.random.default_rng(self.seed)

    @property
    def matvecs_left(self) -> float:
        return (self.options.budget or math.inf) - self.operator.work.matvecs - self.reserved

    def once(self, name: str, make: Callable[[], Made]) -> Made:
        if name not in self.shared:
            self.shared[name] = make()
        return cast(Made, self.shared[name])

    def tolerance(self, logdet: float) -> float | None:
        return (self.accuracy or self.options.tolerance)(logdet)

    def time_spent(self, share: float) -> bool:
        """Whether this share of the time limit has gone. Never true without a limit."""
        return time.monotonic() - self.started > share * (self.options.time_limit or math.inf)

    @property
    def late(self) -> bool:
        """Whether it is too late for a larger preconditioner, so that the time limit has shaped the result."""
        return self.time_spent(0.4)

    def offer(self, outcome: Outcome) -> Outcome:
        if self.options.trace:
            self.history[self.operator.work.matvecs] = outcome.estimate
        if self.best is None or outcome.estimate.reach <= self.best.estimate.reach:
            self.best = outcome
        return outcome

    def met(self, estimate: Estimate) -> bool:
        tolerance = self.tolerance(estimate.value)
        return tolerance is not None and estimate.reach <= tolerance

    def settled(self, outcome: Outcome) -> bool:
        return self.met(outcome.estimate) and outcome.proven

    def needs_float64(self, outcome: Outcome) -> bool:
        """Whether the measured rounding of float32 is what keeps this outcome from the tolerance."""
        estimate = outcome.estimate
        large = not estimate.rounding < (self.tolerance(estimate.value) or 0.0) / 2
        return (
            outcome.diagnostics.precision == "float32"
            and large
            and not self.met(estimate)
            and not self.options.budget
        )

    def budget_too_small(self, least: int, remedy: str = "") -> InputError:
        return InputError(
            "invalid_request",
            f"The budget is too small for {self.options.chosen_method} on this matrix. "
            f"Send a `budget` of at least {least}{remedy}.",
        )

    def storage_factor(self, inverse_norm: float) -> float:
        """What a first-order rounding bound is multiplied by, given the norm of the scaled matrix's inverse.

        Where the entries' precision hides the least eigenvalues, each may be as low as the shift. Without a shift
        it may be 0, so the matrix is refused if it has certainly been rounded.
        """
        (error, certain), shift = self.operator.storage, self.options.shift
        if not error * inverse_norm > 1 / 8:
            return 1.0
        if certain and not shift:
            raise too_coarse(shift, error)
        return math.log(math.e + 2 * error / max(EPS, shift / (float(self.operator.diagonal.max()) + shift)))

    def refusal(self, evidence: str, relative: float, rounding: float) -> InputError:
        """The error for a pivot or Ritz value of this `relative` size, of which float64 may explain `rounding`."""
        if (error := self.operator.storage.error) and relative > -100 * error:
            return too_coarse(self.options.shift, error)
        if relative < -rounding and not self.operator.semidefinite:
            return not_positive_definite(evidence)
        return singular(self.options.shift, evidence)

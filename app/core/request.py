"""What a problem asks of a solver, and what it gets back."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from app.core.arrays import Floats
from app.core.interface.estimate import Estimate
from app.core.interface.options import Method, Options, default_tolerance
from app.core.interface.result import Diagnostics, Notice
from app.core.operators.base import Work
from app.core.runtime.clock import Clock
from app.errors import InputError

#: The margin of error that is allowed around a given log-determinant; None where no accuracy was asked for.
Tolerance = Callable[[float], float | None]


def under(method: Method, tolerance: Tolerance) -> Tolerance:
    """The method auto always has a tolerance, also where it stands in for a method that needs none."""
    return default_tolerance if method == "auto" and tolerance(1.0) is None else tolerance


@dataclass(frozen=True, kw_only=True)
class Request:
    """It is never changed. Whoever needs other terms, such as a smaller budget, makes a copy."""

    options: Options
    method: Method
    tolerance: Tolerance
    clock: Clock
    #: The seed, and a number that gives each shift of a sweep probes of its own.
    seed: int
    stream: int = 0
    #: The products allowed. They are counted by the operator's `work`, from what it was `before`.
    budget: float
    work: Work
    before: Work = field(default_factory=Work)
    #: Whether traces will be asked for; and the columns y to be solved for, so that they can share the probes'
    #: products.
    gradient: bool = False
    y: Floats | None = None
    #: Whether the traces are to come with the diagonal of K⁻¹. The method is then exact.
    inverse_diagonal: bool = False
    #: For a fit: the standard error to aim at in the likelihood's derivative along a direction of unit information.
    score_error: float = math.inf
    #: For a fit whose gradient more probes have not mended: a far field is as fine as after so many attempts.
    first_attempt: int = 0
    #: From the selector: the time of the exact solver that can take over, given what an estimator expects to
    #: spend. It is infinite where there is none, or where finding out would cost too much.
    exact_seconds: Callable[[float], float] = lambda _: math.inf

    @property
    def matvecs(self) -> int:
        return self.work.matvecs - self.before.matvecs

    @property
    def matvecs_left(self) -> float:
        return self.budget - self.matvecs

    @property
    def needs_solves(self) -> bool:
        return self.gradient or self.inverse_diagonal or self.y is not None

    def new_rng(self) -> np.random.Generator:
        return np.random.default_rng([self.seed, self.stream])

    def budget_too_small(self, least: float, remedy: str = "") -> InputError:
        return InputError(
            "invalid_request",
            f"The budget is too small for {self.options.chosen_method} on this matrix. "
            f"Send a `budget` of at least {least:.0f}{remedy}.",
        )


@dataclass(frozen=True)
class Outcome:
    """A solver's log-determinant. Its diagnostics count as `matvecs` only products that another request made."""

    estimate: Estimate
    diagnostics: Diagnostics
    notices: tuple[Notice, ...] = ()
    #: False where the solver set out to show that the matrix is positive definite, and stopped short.
    proven: bool = True
    #: The part of the estimate's rounding that is due to float32 or a far field.
    avoidable: float = 0.0

    def meets(self, tolerance: Tolerance) -> bool:
        allowed = tolerance(self.estimate.value)
        return allowed is not None and self.estimate.margin <= allowed

    def settles(self, tolerance: Tolerance) -> bool:
        return self.meets(tolerance) and self.proven

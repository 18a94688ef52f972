"""What the caller asks for, checked once."""

import secrets
from dataclasses import dataclass
from numbers import Real
from types import NoneType
from typing import Literal, get_args

from app.core.interface.checks import check_kind, check_number, use_python_numbers
from app.core.interface.plan import MAX_SEED, Plan
from app.errors import InputError

Method = Literal["log-det-ective", "one-sample", "mixed", "low-rank", "slq", "exact", "auto"]

DEFAULT_RANK = 400
DEFAULT_STEPS = 10
MAX_STEPS = 2000

_APPLIES_TO: dict[str, tuple[Method, ...]] = {
    "alpha": ("mixed",),
    "beta": ("log-det-ective",),
    "lanczos_steps": ("log-det-ective", "one-sample", "mixed", "slq"),
    "plan": ("auto",),
}


def draw_seed() -> int:
    """31 bits, so that it fits R's integers."""
    return secrets.randbits(31)


def default_tolerance(logdet: float) -> float:
    """That of the method auto. The floor lets a determinant of 1 converge."""
    return max(1e-3 * abs(logdet), 1e-8)


@dataclass(frozen=True, kw_only=True)
class Options:
    """The settings of one computation. Names and meanings are those of the HTTP request."""

    shift: float = 0.0
    method: Method | None = None
    budget: int | None = None
    lanczos_steps: int | None = None
    alpha: float | None = None
    beta: float | None = None
    rtol: float | None = None
    atol: float | None = None
    time_limit: float | None = None
    seed: int | None = None
    confidence: float = 0.95
    gradient: bool = False
    plan: Plan | None = None
    trace: bool = False

    def __post_init__(self) -> None:
        use_python_numbers(self)
        check_number("shift", self.shift, 0, closed=True)
        for name in ("shift", "confidence"):
            check_kind(name, getattr(self, name), Real)
        for name in ("gradient", "trace"):
            check_kind(name, getattr(self, name), bool, int, NoneType)
        check_kind("plan", self.plan, Plan, NoneType)
        check_number("budget", self.budget, 1, 10**9, closed=True, whole=True)
        check_number("lanczos_steps", self.lanczos_steps, 1, MAX_STEPS, closed=True, whole=True)
        check_number("alpha", self.alpha, 0, 1, closed=True)
        check_number("beta", self.beta, 0, 1)
        check_number("rtol", self.rtol, 0, closed=True)
        check_number("atol", self.atol, 0, closed=True)
        check_number("time_limit", self.time_limit, 0)
        check_number("seed", self.seed, 0, MAX_SEED, closed=True, whole=True)
        check_number("confidence", self.confidence, 0, 1)
        if self.method is not None and self.method not in get_args(Method):
            raise InputError("invalid_request", f"`method` must be one of {', '.join(get_args(Method))}.")
        if self.has_tolerance and not (self.rtol or self.atol):
            raise InputError(
                "invalid_request",
                "A tolerance of 0 cannot be met. Send `rtol` or `atol` above 0, or `method` exact.",
            )
        for name, methods in _APPLIES_TO.items():
            if getattr(self, name) is not None and self.chosen_method not in methods:
                raise InputError(
                    "invalid_request",
                    f"`{name}` has no meaning for the method {self.chosen_method}. "
                    f"Leave it out, or set `method` to {' or '.join(methods)}.",
                )

    @property
    def has_tolerance(self) -> bool:
        return self.rtol is not None or self.atol is not None

    @property
    def chosen_method(self) -> Method:
        """The given method; else auto with a tolerance, a plan or shift 0; else log-det-ective."""
        return self.method or ("auto" if self.has_tolerance or self.plan or self.shift == 0 else "log-det-ective")

    def tolerance(self, logdet: float) -> float | None:
        """How far the interval may reach from this estimate; None when no accuracy was asked for."""
        if self.has_tolerance:
            return max(self.atol or 0.0, (self.rtol or 0.0) * abs(logdet))
        return default_tolerance(logdet) if self.chosen_method == "auto" else None

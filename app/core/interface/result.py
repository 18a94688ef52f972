"""What a computation returns."""

from dataclasses import dataclass
from typing import Literal

from app.core.interface.options import Method
from app.core.interface.plan import Plan

Strategy = Literal[
    "one-sample", "mixed", "low-rank", "slq", "exact", "pivoted", "vecchia", "fsai", "diagonal", "interpolated"
]
ProductName = Literal["tiled", "hierarchical"]


@dataclass(frozen=True)
class Notice:
    """A warning: what happened, and what to send instead."""

    code: str
    message: str


@dataclass(frozen=True)
class LeaveOneOut:
    """The estimated Frobenius error, not squared, of the Nyström approximation of H / shift at one rank."""

    rank: int
    error: float


@dataclass(frozen=True)
class Switch:
    """Both sides of the switching inequality. One probe is enough when left >= right."""

    left: float
    right: float


@dataclass(frozen=True)
class Step:
    """The estimate at one moment of the computation."""

    matvecs: int
    logdet: float
    interval: tuple[float, float]


@dataclass(frozen=True)
class Iteration:
    """A point that a fit has reached. The first are on subsets, and so have other likelihoods."""

    n: int
    log_likelihood: float
    parameters: dict[str, float]


@dataclass(frozen=True, kw_only=True)
class Diagnostics:
    """How the number was reached, and the work it took."""

    method: Method
    strategy: Strategy
    reason: str
    matvecs: int = 0
    entries: int = 0
    rank: int = 0
    neighbours: int = 0
    probes: int = 0
    lanczos_steps: int = 0
    precision: Literal["float32", "float64"] = "float64"
    product: ProductName | None = None
    leave_one_out: tuple[LeaveOneOut, ...] = ()
    switch: Switch | None = None
    preconditioner_logdet: float | None = None
    truncation_bound: float = 0.0
    rounding_bound: float = 0.0
    seconds: float = 0.0
    backend: Literal["local", "dask"] = "local"
    workers: int = 0
    history: tuple[Step, ...] = ()
    spectrum: tuple[float, ...] = ()


@dataclass(frozen=True)
class Derivative:
    """A partial derivative. On an exact route its standard error is 0, unless rounding is sizeable."""

    value: float
    std_error: float

    def times(self, factor: float) -> "Derivative":
        return Derivative(factor * self.value, abs(factor) * self.std_error)


@dataclass(frozen=True, kw_only=True)
class Gradient:
    """Derivatives in the parameters themselves, not in their logarithms."""

    shift: Derivative
    variance: Derivative | None = None
    lengthscale: tuple[Derivative, ...] = ()
    term_variance: tuple[Derivative, ...] = ()
    weights: tuple[Derivative, ...] = ()
    rho: Derivative | None = None

    def times(self, factor: float) -> "Gradient":
        return Gradient(
            shift=self.shift.times(factor),
            variance=self.variance and self.variance.times(factor),
            lengthscale=tuple(part.times(factor) for part in self.lengthscale),
            term_variance=tuple(part.times(factor) for part in self.term_variance),
            weights=tuple(part.times(factor) for part in self.weights),
            rho=self.rho and self.rho.times(factor),
        )


@dataclass(frozen=True, kw_only=True)
class Result:
    """log det(H + shift·I), with an interval that covers sampling error, truncation and rounding."""

    logdet: float
    std_error: float
    interval: tuple[float, float]
    confidence: float
    converged: bool
    n: int
    shift: float
    seed: int
    diagnostics: Diagnostics
    warnings: tuple[Notice, ...] = ()
    gradient: Gradient | None = None
    plan: Plan | None = None
    inverse_diagonal: tuple[float, ...] | None = None
    nullity: int | None = None

"""What every solver offers: a forecast, and then a factorization. Exact and stochastic ones look alike."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from app.core.arrays import Floats
from app.core.interface.estimate import Estimate, combine
from app.core.interface.plan import Plan
from app.core.interface.refusals import ZeroPivotError
from app.core.interface.result import Derivative, Diagnostics
from app.core.operators.kernel import KernelOperator
from app.core.operators.shifted import Shifted
from app.core.request import Outcome, Request, Tolerance
from app.core.runtime.progress import enter


@dataclass(frozen=True)
class Forecast:
    """From `cost_model`. An estimator's time is the least it can hope for, and infinite where it cannot tell."""

    seconds: float
    bytes: float = 0.0
    #: Where the time is only a guess: the seconds that `Solver.analyse` would take to improve it.
    analysis: float = 0.0
    #: For an estimator: whether the time is a likely one after all.
    likely: bool = False


@dataclass(frozen=True)
class Solution:
    """x = K⁻¹·y for an n×k block, and yᵀ·K⁻¹·y. Its diagonal's intervals hold even if the solve fell short."""

    y: Floats
    x: Floats
    gram: Floats
    forms: tuple[Estimate, ...]
    converged: bool = True
    #: The solution with repeated points merged, where a solver does that, since rounding in x would hide it.
    merged: Floats | None = None
    #: The merged K times that, where a solver has iterated.
    fitted: Floats | None = None

    @property
    def form(self) -> Estimate:
        """The sum over the columns."""
        return combine(self.forms, [1] * len(self.forms))

    def combined(self, weights: Floats) -> "Solution":
        """For y·weights, as a guess: its errors are not known."""
        merged, fitted = (None if each is None else each @ weights for each in (self.merged, self.fitted))
        return Solution(
            self.y @ weights, self.x @ weights, weights.T @ self.gram @ weights, (), False, merged, fitted
        )

    def first(self) -> "Solution":
        return replace(self.combined(np.eye(len(self.forms), 1)), forms=self.forms[:1], converged=self.converged)


@dataclass(frozen=True)
class Traces:
    """trace((K⁻¹ − x·xᵀ)·∂K), the derivative of log det K + trace(yᵀ·K⁻¹·y). Without a solution, x is 0."""

    shift: Derivative
    #: For a kernel: in the logarithm of its variance, and then in those of its `parameters`.
    kernel: tuple[Derivative, ...] = ()
    converged: bool = True
    #: As `along`, from a solver whose errors partly cancel in a combination.
    combination: Callable[[Floats], Derivative] | None = None
    #: For a weighted sum: in each weight.
    weights: tuple[Derivative, ...] = ()
    #: From an exact solver, where the request has `inverse_diagonal`: that of K⁻¹, in the caller's order.
    diagonal: Floats | None = None
    #: The share by which rounding may have moved any one of its entries.
    diagonal_error: float = 0.0

    def along(self, weights: Floats) -> Derivative:
        """The sum of the derivatives, that in the shift first, with these weights."""
        if self.combination:
            return self.combination(weights)
        parts = list(map(Derivative.times, (self.shift, *self.kernel), weights.tolist()))
        return Derivative(sum(part.value for part in parts), sum(part.std_error for part in parts))


class Factorization(ABC):
    """K, ready to be solved with. `refine` is called first; the others reuse its work."""

    def __init__(self, K: Shifted, request: Request) -> None:
        self.K, self.request = K, request

    @abstractmethod
    def refine(self, tolerance: Tolerance) -> Iterator[Outcome]:
        """Ever better values of log det K, until one meets the tolerance or more work would not pay.

        Any of them may become the answer, if time runs out. A later call goes on to a tighter tolerance.
        """

    def solve(self, y: Floats, guess: Solution | None = None, *, rough: bool = False) -> Solution:
        """An iterative solver starts from any `guess`, and with `rough` stops at two digits."""
        raise NotImplementedError("A solver without this gives no forecast for a request that has `y`")

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Two random blocks, whose columns u and x have E[x·uᵀ] = K⁻¹. An exact solver gives the same one twice."""
        raise NotImplementedError("A solver has this if it has `solve`")

    def traces(self, solution: Solution | None) -> Traces:
        raise NotImplementedError("A solver without this gives no forecast for a request that has `gradient`")

    @property
    def plan(self) -> Plan | None:
        """What makes this factorization again at other parameters of the kernel."""
        return None


class ExactFactorization(Factorization):
    @abstractmethod
    def _factorise(self) -> Estimate: ...

    @cached_property
    def logdet(self) -> Estimate:
        enter("factorising")
        try:
            return self._factorise()
        except ZeroPivotError as error:
            # An indefinite matrix can have one too, as a graph's does. With a larger diagonal its next is far under
            # 0.
            K = Shifted(self.K.operator, self.K.shift, 1e-6 * self.K.diagonal + self.K.noise - self.K.shift)
            with suppress(ZeroPivotError):
                type(self)(K, replace(self.request, gradient=False, inverse_diagonal=False, y=None))._factorise()
            raise error.refusal from None

    def refine(self, tolerance: Tolerance) -> Iterator[Outcome]:
        yield Outcome(self.logdet, Diagnostics(method=self.request.method, strategy="exact", reason=""))

    @property
    def plan(self) -> Plan | None:
        return Plan(strategy="exact") if isinstance(self.K.operator, KernelOperator) else None


class Solver(ABC):
    """An instance serves one H, so it may keep what does not depend on the shift."""

    #: It completes the sentence "Solved by …".
    name: str
    factorization: type[Factorization]

    @abstractmethod
    def forecast(self, K: Shifted, request: Request) -> Forecast | None:
        """None if it cannot serve this matrix, or this request."""

    def analyse(self, K: Shifted) -> None:
        raise NotImplementedError("Only a solver whose forecast asks for an analysis needs this")

    def prepare(self, K: Shifted, request: Request) -> Factorization:
        return self.factorization(K, request)

"""The log marginal likelihood of a Gaussian process: −(rᵀ·K⁻¹·r + log det K + n·log 2π) / 2, for r = y − D·β.

The restricted likelihood (Patterson and Thompson, 1971) has n − p for n, and log det DᵀK⁻¹D as a further term. Its
derivative is that of the form with the columns of D·(DᵀK⁻¹D)^(−1/2) beside r.
"""

import math
from dataclasses import dataclass, replace

from numpy.typing import ArrayLike

from app.core import cost_model
from app.core.interface.estimate import Estimate, combine
from app.core.interface.options import Options
from app.core.interface.plan import Plan
from app.core.interface.result import Diagnostics, Gradient, Notice
from app.core.operators.base import Operator
from app.core.operators.kernel import KernelMatrix
from app.core.operators.shifted import Shifted
from app.core.problems.derivatives import with_traces
from app.core.problems.observations import Covariates, Mean, Observations, observations
from app.core.problems.regression import Coefficient, before_solving, regress
from app.core.problems.report import report, with_own_margin
from app.core.problems.running import as_operator, computing, given, in_time, new_request
from app.core.request import Outcome, Request
from app.core.select import Selector
from app.core.selected import Selected
from app.core.solvers.base import Traces
from app.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Likelihood:
    """The log marginal likelihood, with an interval that covers the errors of all its terms."""

    log_likelihood: float
    std_error: float
    interval: tuple[float, float]
    confidence: float
    converged: bool
    logdet: float
    quadratic_form: float
    coefficients: tuple[Coefficient, ...] = ()
    n: int
    shift: float
    seed: int
    diagnostics: Diagnostics
    warnings: tuple[Notice, ...]
    gradient: Gradient | None
    plan: Plan | None


def likelihood(
    matrix: KernelMatrix,
    y: ArrayLike,
    options: Options | None = None,
    *,
    noise: ArrayLike | None = None,
    mean: Mean | None = None,
    covariates: Covariates | None = None,
    reml: bool = False,
) -> Likelihood:
    """The log marginal likelihood of one observation at each point, of noise variance `options.shift` + `noise`.

    The mean is zero, or constant plus any `covariates`, and its coefficients are estimated. The standard error,
    interval, gradient and tolerances all refer to `log_likelihood`.

    >>> from app.core import Kernel
    >>> found = likelihood(KernelMatrix(Kernel("rbf"), [0, 1]), [0.5, -0.5], Options(shift=0.1, gradient=True))
    >>> round(found.log_likelihood, 6), round(found.gradient.shift.value, 6)
    (-2.258578, -0.279583)
    """
    with computing(options := given(options)) as clock:
        H = as_operator(on_points(matrix), options)
        data = observations(H.n, y, noise, mean, covariates, reml)
        # A solve needs auto's preconditioner anyway, so the paper's methods run only when their fields ask for
        # them.
        named = options.method or options.budget or options.beta or options.lanczos_steps
        chosen = named or options.has_tolerance or options.plan
        work = Evaluation(
            H, data, new_request(options, clock, H.work), None if chosen else cost_model.EXACT_LIKELIHOOD
        )
        return in_time(clock, work.state, work.finish, work.so_far)


def on_points(matrix: KernelMatrix) -> KernelMatrix:
    if not isinstance(matrix, KernelMatrix):
        raise InputError("invalid_matrix", "A likelihood needs points and a kernel. Pass a KernelMatrix.")
    return matrix


class Evaluation:
    """Given `exact_seconds`, it is exact where a factorisation takes less, and otherwise by the method auto."""

    def __init__(self, H: Operator, data: Observations, request: Request, exact_seconds: float | None) -> None:
        self.K, self.data, selector = Shifted.with_noise(H, request.options.shift, data.noise), data, Selector()
        self.K.check_diagonal()
        request = replace(request, y=data.block)
        request = _with_default_method(selector, self.K, request, exact_seconds) if exact_seconds else request
        self.regression = before_solving(self.K, data)
        self.traces: Traces | None = None
        # Not a bound method, which would tie the factorization into a cycle and so keep its memory.
        self._tolerance = _Tolerance(request.options, data.freedom)
        self.F = Selected(selector, self.K, replace(request, tolerance=self._tolerance))

    def finish(self) -> Likelihood:
        self._solve()
        logdet = self.F.logdet()
        if self.F.outdated:
            self._solve()
        return self._answer(logdet, interrupted=False)

    def _solve(self) -> None:
        self.regression = found = regress(self.F, self.data)
        self._tolerance.rest, self._tolerance.solved = self._rest, found.converged
        if self.F.request.gradient and found.solution:
            self.traces = self.F.traces(found.solution if self.data.reml else found.solution.first())

    def so_far(self) -> Likelihood:
        return self._answer(self.F.so_far, interrupted=True)

    def state(self) -> tuple[int, Estimate | None]:
        best = self.F.best
        return self.F.request.matvecs, self._total(best) if best and self.regression.converged else None

    @property
    def _rest(self) -> Estimate:
        """The terms beside log det K and the constant."""
        return combine([self.regression.form, self.regression.logdet], [1, self.data.reml])

    def _total(self, logdet: Outcome) -> Estimate:
        return combine([logdet.estimate, self._rest], [-0.5, -0.5], -self.data.freedom * math.log(2 * math.pi) / 2)

    def _answer(self, logdet: Outcome, *, interrupted: bool) -> Likelihood:
        F, found, estimate = self.F, self.regression, self._total(logdet)
        result = report(self.K, F.request, logdet, F.history, interrupted=interrupted)
        if not all(map(math.isfinite, (*estimate.interval, *(c.value + c.std_error for c in found.coefficients)))):
            raise InputError("out_of_range", "yᵀ·K⁻¹·y overflows. Scale `y` down, or the variance and `shift` up.")
        if interrupted:
            result = with_own_margin(result, estimate.margin, solved=found.converged)
        result = with_traces(result, F, self.traces, solved=found.converged, interrupted=interrupted)
        gradient = result.gradient and result.gradient.times(-0.5)
        result = replace(result, std_error=estimate.std_error, interval=estimate.interval, gradient=gradient)
        return Likelihood(
            **{name: value for name, value in vars(result).items() if name in Likelihood.__dataclass_fields__},
            log_likelihood=estimate.value,
            quadratic_form=found.form.value,
            coefficients=found.coefficients,
        )


@dataclass
class _Tolerance:
    """What the likelihood's tolerance leaves for the log-determinant. Until it is known, rᵀ·K⁻¹·r is taken as n."""

    options: Options
    n: int
    rest: Estimate | None = None
    solved: bool = False

    def __call__(self, logdet: float) -> float | None:
        others = (self.rest and self.rest.value) or self.n
        if (allowed := self.options.tolerance(-(logdet + others + self.n * math.log(2 * math.pi)) / 2)) is None:
            return None
        # The likelihood passes through 0 at no special point, so the default has a floor.
        allowed = allowed if self.options.has_tolerance else max(allowed, 2e-4 * self.n)
        return max(0.0, 2 * allowed - (self.rest.margin if self.rest and self.solved else 0.0))


def _with_default_method(selector: Selector, K: Shifted, request: Request, exact_seconds: float) -> Request:
    """Exact where that is cheap, since it is smooth and needs no plan."""
    options = request.options
    cheap = selector.exact_seconds(K, replace(request, gradient=False)) < exact_seconds
    options = replace(
        options, method="exact" if cheap and selector.exact_seconds(K, request) < math.inf else "auto"
    )
    return replace(request, options=options, method=options.chosen_method)

"""The cheapest exact route for a matrix, with its price."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from app.core import costs
from app.core.estimate import Estimate
from app.core.exact import structured
from app.core.exact.dense import dense_bytes, factorise
from app.core.exact.sparse import Analysis, analyse, sparse_logdet
from app.core.operators.covariance import Covariance, merge_repeats
from app.core.operators.implicit import ImplicitOperator, written_bytes
from app.core.operators.kernel import KernelOperator
from app.core.operators.stored import DenseOperator, SparseOperator
from app.core.progress import enter
from app.core.resources import memory
from app.core.result import Diagnostics
from app.core.run import Outcome, Run

# Below this a sparse matrix is factorised as a dense one sooner than it is analysed.
_SMALL = 200


@dataclass(frozen=True)
class Route:
    name: str
    solve: Callable[[], Estimate]
    cost: float = 0.0
    bytes: float = 0.0

    @property
    def fits(self) -> bool:
        return self.bytes <= memory()

    def price(self, run: Run) -> float:
        """The cost; infinite if the route would not fit in memory or, with room to spare, in the time limit."""
        return self.cost if self.fits and 2 * self.cost < (run.options.time_limit or math.inf) else math.inf

    def take(self, run: Run, why: str) -> Outcome:
        enter("factorising")
        return self.outcome(run, self.solve(), why)

    def outcome(self, run: Run, estimate: Estimate, why: str) -> Outcome:
        reason = f"{why} Solved by {self.name}."
        return Outcome(estimate, Diagnostics(method=run.options.chosen_method, strategy="exact", reason=reason))


def covariance_of(run: Run) -> Covariance:
    """A sweep begins at its least shift, where repeated points may be refused."""
    merged = run.once("covariance", lambda: merge_repeats(run.operator, run.options.shift))
    return replace(merged, shift=run.options.shift)


def analysis_of(run: Run, operator: SparseOperator) -> Analysis:
    return run.once("analysis", lambda: analyse(operator.matrix))


def shortcut(run: Run) -> Route | None:
    """A route that takes linear time, where the matrix has one."""
    operator = run.operator
    if isinstance(operator, KernelOperator):
        if structured.is_markov(operator):
            return Route("a Kalman recursion", lambda: structured.markov_logdet(run, operator))
        if structured.is_low_rank(operator):
            return Route("the kernel's own features", lambda: structured.low_rank_logdet(run, operator))
    elif isinstance(operator, SparseOperator | DenseOperator):
        stored = operator.matrix.nnz if isinstance(operator, SparseOperator) else np.count_nonzero(operator.matrix)
        if stored == np.count_nonzero(operator.diagonal):
            return Route("summing the diagonal", lambda: structured.diagonal_logdet(run))
    return None


def dense_route(run: Run, covariance: Covariance) -> Route:
    n = covariance.operator.n
    return Route("dense Cholesky", lambda: factorise(run, covariance)[0], costs.dense_cholesky(n), dense_bytes(n))


def exact_route(run: Run) -> Route:
    """For a sparse matrix this orders it and counts the fill, which is itself some work."""
    if route := shortcut(run):
        return route
    operator, n = run.operator, run.operator.n
    if isinstance(operator, ImplicitOperator):

        def solve() -> Estimate:
            dense = replace(run, operator=operator.written_out(run.options.shift), shared={})
            return factorise(dense, covariance_of(dense))[0]

        cost = costs.dense_cholesky(n) if n <= run.matvecs_left else math.inf
        return Route("writing it out for dense Cholesky", solve, cost, written_bytes(n))
    routes = [dense_route(run, covariance_of(run))]
    if isinstance(operator, SparseOperator) and n > _SMALL:
        analysis = analysis_of(run, operator)
        cost = costs.sparse_cholesky(
            float(analysis.flops.sum()), float(np.square(analysis.sizes, dtype=float).sum())
        )
        routes.append(
            Route("sparse Cholesky", lambda: sparse_logdet(run, operator.matrix, analysis), cost, analysis.bytes)
        )
    return min(routes, key=lambda route: (0, route.cost) if route.fits else (1, route.bytes))

"""Which family of routes a matrix takes."""

import math

from app.core.auto.implicit import plain_quadrature
from app.core.auto.kernel import KernelAuto
from app.core.auto.sparse import SparseAuto
from app.core.estimators.detective import Detective
from app.core.exact.routes import covariance_of, exact_route, shortcut
from app.core.operators.implicit import ImplicitOperator
from app.core.operators.kernel import KernelOperator
from app.core.operators.stored import SparseOperator
from app.core.run import Outcome, Run


def auto(run: Run) -> Outcome:
    """Structure first. Then kernels and sparse matrices each weigh quadrature against factorising.

    A dense array is factorised: reading it already cost a good share of that. So is a kernel that may
    be indefinite. Either gets log-det-ective if it is too large for that, as does a bare operator.
    """
    operator = run.operator
    if route := shortcut(run):
        return route.take(run, "The matrix has structure that gives the answer in linear time.")
    if isinstance(operator, SparseOperator):
        return SparseAuto(run, operator).solve()
    if isinstance(operator, KernelOperator) and operator.semidefinite:
        return KernelAuto(run, covariance_of(run)).solve()
    route = exact_route(run)
    if isinstance(operator, ImplicitOperator):
        if not run.options.shift:
            return plain_quadrature(run, operator)
        outcome = Detective(run, "log-det-ective").reach_tolerance(most=operator.n)
        if run.met(outcome.estimate) or exact_route(run).price(run) == math.inf:
            return outcome
        return route.take(run, "Probing cannot reach the tolerance in fewer products than it has columns.")
    if run.options.shift and not route.fits:
        return Detective(run, "log-det-ective").reach_tolerance(most=operator.n)
    return route.take(run, "Only a factorisation shows this matrix to be positive definite.")

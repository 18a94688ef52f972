"""A matrix known only by its products, with no shift to build a sketch on: plain quadrature."""

import math

import numpy as np

from app.core.auto.refine import Refinement
from app.core.estimators.rademacher import BATCH, FEWEST_PROBES, RademacherSampler, System
from app.core.exact.routes import exact_route
from app.core.operators.implicit import ImplicitOperator
from app.core.result import Diagnostics
from app.core.run import Outcome, Run


def plain_quadrature(run: Run, operator: ImplicitOperator) -> Outcome:
    """On H over its rough size. Costs are counted in block products, and writing H out takes n / 16 of them."""
    n, scale, exact = operator.n, float(operator.diagonal[0]), exact_route(run)
    system = System(
        n=n,
        dtype=np.float64,
        product=lambda block: operator.multiply(block) / scale,
        offset=n * math.log(scale),
        known_trace=False,
        rounding=2 * operator.entry_error * n,
        definite=False,
        step_cost=1.0,
    )
    ceiling = n / BATCH if exact.price(run) < math.inf else math.inf
    diagnostics = Diagnostics(method="auto", strategy="slq", reason="Products alone allow no preconditioner.")
    outcome = Refinement(run, RademacherSampler(run, system), diagnostics, lambda cost: cost > ceiling).finish()
    if ceiling < math.inf and not (outcome and run.settled(outcome)):
        return exact.take(run, "Quadrature would take more products than the operator has columns.")
    if outcome is None:
        raise run.budget_too_small(2 + 2 * FEWEST_PROBES)
    return outcome

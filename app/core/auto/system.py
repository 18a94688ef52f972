"""A kernel matrix between the two halves of its Vecchia preconditioner."""

import math

from app.core.arrays import Floats
from app.core.auto.forecast import BATCH
from app.core.costs import KernelCosts
from app.core.estimate import Estimate
from app.core.estimators.rademacher import System, signs
from app.core.operators.covariance import Covariance
from app.core.operators.kernel import KernelOperator, Precision
from app.core.preconditioners.vecchia import Vecchia
from app.core.result import Diagnostics
from app.core.run import Outcome, Run


def kernel_costs(operator: KernelOperator, precision: Precision) -> KernelCosts:
    formula = operator.formula
    return KernelCosts(operator.n, formula.work, int(formula.spatial.sum()), precision.features.itemsize)


def multiply(covariance: Covariance, precision: Precision, block: Floats) -> Floats:
    """K·block."""
    result = covariance.kernel_operator.multiply_at(precision, block)
    result += covariance.noise.astype(precision.dtype)[:, None] * block
    return result


def vecchia_system(run: Run, covariance: Covariance, precision: Precision, P: Vecchia) -> System:
    operator, rank, definite = covariance.kernel_operator, P.rank, covariance.shift > 0

    if run.options.trace:
        run.spectrum = P.spectrum()

    def excess(count: int) -> Floats:
        return P.excess(signs(run.rng, rank, count), lambda block: multiply(covariance, precision, block))

    return System(
        n=operator.n,
        dtype=precision.dtype,
        product=lambda block: P.apply(multiply(covariance, precision, P.apply_transposed(block))),
        offset=covariance.offset + P.logdet,
        excess=excess if rank else None,
        rounding=precision.entry_error * P.sensitivity,
        rounding_at_most=precision.entry_error * covariance.sensitivity,
        skipped=1.1 * covariance.inverse_norm * precision.tiling.skipped,
        definite=definite,
        margin=1 / 32 if definite else 0.0,
        batch=BATCH,
        step_cost=kernel_costs(operator, precision).product(precision.tiling.entries),
    )


def offer_bounds(run: Run, covariance: Covariance, system: System, diagnostics: Diagnostics) -> None:
    """Should time run out before the first probe: log det P bounds above, and the noise alone below."""
    if covariance.shift:
        spread = max(0.0, system.offset - len(covariance.rows) * math.log(covariance.shift))
        run.offer(Outcome(Estimate(system.offset, truncation=(spread, 0.0), rounding=system.rounding), diagnostics))

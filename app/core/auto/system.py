"""A kernel matrix between the two halves of its Vecchia preconditioner."""

import math

from app.core.arrays import Floats
from app.core.costs import KernelCosts
from app.core.estimate import Estimate
from app.core.estimators.float32 import ProductError, RowSample, preconditioner_rounding
from app.core.estimators.rademacher import System, signs
from app.core.operators.covariance import Covariance
from app.core.operators.kernel import KernelOperator, Precision
from app.core.preconditioners.vecchia import Vecchia
from app.core.result import Diagnostics
from app.core.run import Outcome, Run

# Rows that are computed again in float64: of a product, and of a preconditioner.
_EXACT_ROWS, CHECKED_ROWS = 128, 256


def kernel_costs(operator: KernelOperator, precision: Precision) -> KernelCosts:
    formula = operator.formula
    return KernelCosts(operator.n, formula.work, int(formula.spatial.sum()), precision.features.itemsize)


def multiply(covariance: Covariance, precision: Precision, block: Floats) -> Floats:
    """K·block."""
    result = covariance.kernel_operator.multiply_at(precision, block)
    result += covariance.noise.astype(precision.dtype)[:, None] * block
    return result


def product_error(covariance: Covariance, sample: RowSample) -> ProductError:
    rows, noise = sample.rows, covariance.noise[sample.rows]

    def exact(block: Floats) -> Floats:
        result: Floats = covariance.kernel_operator.multiply_rows(rows, block) + noise[:, None] * block[rows]
        return result

    return ProductError(sample, exact, noise)


def vecchia_system(run: Run, covariance: Covariance, precision: Precision, P: Vecchia) -> System:
    operator, rank, definite = covariance.kernel_operator, P.rank, covariance.shift > 0

    if run.options.trace:
        run.spectrum = P.spectrum()

    if precision.name == "float32":
        measured = product_error(covariance, RowSample.drawn(covariance.sensitivities, _EXACT_ROWS, run.rng))
        # The control variate's mean rests on a unit diagonal.
        checked = RowSample.drawn(P.sensitivities, CHECKED_ROWS, run.rng)
        rounding = checked.at_most(P.diagonal_errors(checked.rows)) + preconditioner_rounding(P.sensitivities)
        at_most = rounding
    else:
        measured = None
        rounding, at_most = (
            entries_effect(precision.entry_error * sensitivity)
            for sensitivity in (float(P.sensitivities.sum()), covariance.sensitivity)
        )

    def product(block: Floats) -> Floats:
        u = P.apply_transposed(block)
        result = multiply(covariance, precision, u)
        if measured:
            measured.observe(u, result)
        return P.apply(result)

    def control_product(block: Floats) -> Floats:
        result = multiply(covariance, precision, block)
        if measured:
            measured.observe_control(block, result)
        return result

    def excess(count: int) -> Floats:
        return P.excess(signs(run.rng, rank, count), control_product)

    return System(
        n=operator.n,
        dtype=precision.dtype,
        product=product,
        offset=covariance.offset + P.logdet,
        excess=excess if rank else None,
        rounding=rounding,
        rounding_at_most=at_most,
        measured=measured,
        skipped=covariance.skipped_effect(precision.tiling.skipped),
        definite=definite,
        inverse_forms=P.inverse_forms if definite else None,
        step_cost=kernel_costs(operator, precision).product(precision.tiling.entries),
    )


def entries_effect(first_order: float) -> float:
    """With |E_ij| ≤ ε·√(K_ii·K_jj) and K ⪰ N, ε·Σ K_ii / N_ii also bounds ‖K^(−1/2)·E·K^(−1/2)‖_F."""
    return first_order * (1 + first_order / 2)


def offer_bounds(run: Run, covariance: Covariance, system: System, diagnostics: Diagnostics) -> None:
    """Should time run out before the first probe: log det P bounds above, and the noise alone below."""
    if covariance.shift:
        spread = max(0.0, system.offset - len(covariance.rows) * math.log(covariance.shift))
        run.offer(Outcome(Estimate(system.offset, truncation=(spread, 0.0), rounding=system.rounding), diagnostics))

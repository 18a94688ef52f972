"""What the Vecchia solver computes from a given preconditioner, each with the bounds on its errors."""

import numpy as np

from app.core.arrays import EPS, Floats
from app.core.block_algebra import dots, gram
from app.core.interface.estimate import Estimate
from app.core.interface.result import Diagnostics
from app.core.krylov.product_error import ProductError, RowSample, preconditioner_rounding
from app.core.krylov.rademacher import System, signs
from app.core.operators.covariance import Covariance
from app.core.operators.precision import KernelProduct, Precision
from app.core.preconditioners.pivoted import PivotedFactor
from app.core.preconditioners.vecchia import Vecchia, identity_plus_root
from app.core.request import Outcome

# Rows that are computed again in float64: of a product, and of a preconditioner.
_EXACT_ROWS, CHECKED_ROWS = 128, 256


def low_rank_bounds(
    K: Covariance, precision: Precision, factor: PivotedFactor, rng: np.random.Generator
) -> Outcome:
    """A nearly complete factor needs no product: F·Fᵀ ⪯ H bounds below, and Hadamard's inequality above."""
    F, half = factor.F, factor.hadamard_gap() / 2
    F /= np.sqrt(K.noise).astype(F.dtype)[:, None]
    lower = K.offset + float(np.log(K.noise).sum() + 2 * np.log(identity_plus_root(gram(F)).diagonal()).sum())
    if precision.name == "float32":
        # Rounding in the pivots' columns is magnified in the residual, by an amount that only a check can tell.
        sample = RowSample.drawn(K.sensitivities, CHECKED_ROWS, rng)
        found, exact = np.maximum(factor.residual[sample.rows], 0), factor.exact_residual(sample.rows)
        rounding = sample.at_most((exact - found) / (K.noise[sample.rows] + found))
        rounding += precision.formula.arithmetic_error(np.float32) * K.sensitivity
    else:
        rounding = 2 * precision.entry_error * K.sensitivity
    diagnostics = Diagnostics(
        method="auto",
        strategy="pivoted",
        reason="The kernel has so low a rank that bounds from both sides meet the tolerance, with no product.",
        rank=factor.rank,
        precision=precision.name,
        preconditioner_logdet=lower,
    )
    estimate = Estimate(lower + half, truncation=(half, half), rounding=rounding + 8 * EPS * abs(lower))
    return Outcome(estimate, diagnostics, avoidable=rounding if precision.name == "float32" else 0.0)


def _product_error(P: Vecchia, product: KernelProduct, rng: np.random.Generator) -> ProductError | None:
    K, far_field = P.K, product.name == "hierarchical"
    if P.precision.name == "float64" and not far_field:
        return None
    sample = RowSample.drawn(P.inverse_diagonal * K.diagonal if far_field else K.sensitivities, _EXACT_ROWS, rng)
    rows, noise = sample.rows, K.noise[sample.rows]

    def exact(block: Floats) -> Floats:
        result: Floats = K.kernel_operator.multiply_rows(rows, block) + noise[:, None] * block[rows]
        return result

    return ProductError(sample, exact, P.floor_at(rows) if far_field else noise)


def preconditioned(P: Vecchia, product: KernelProduct, rng: np.random.Generator) -> System:
    """M = W·K·Wᵀ, for WᵀW = P⁻¹."""
    K, precision, measured = P.K, P.precision, _product_error(P, product, rng)
    if precision.name == "float32":
        # The control variate's mean rests on a unit diagonal.
        checked = RowSample.drawn(P.sensitivities, CHECKED_ROWS, rng)
        rounding = at_most = checked.at_most(P.diagonal_errors(checked.rows)) + preconditioner_rounding(
            P.sensitivities
        )
    else:
        # With |E_ij| ≤ ε·√(K_ii·K_jj) and K ⪰ N, ε·Σ K_ii / N_ii also bounds ‖K^(−1/2)·E·K^(−1/2)‖_F.
        first_order = (precision.entry_error * each for each in (float(P.sensitivities.sum()), K.sensitivity))
        rounding, at_most = (effect * (1 + effect / 2) for effect in first_order)

    def multiply(block: Floats) -> Floats:
        result = K.multiply(product, u := P.apply_transposed(block))
        if measured:
            measured.observe(u, result)
        return P.apply(result)

    def excess(count: int) -> Floats:
        spread, known = P.excess_parts(signs(rng, P.rank, count))
        result = K.multiply(product, spread)
        if measured:
            measured.observe_control(spread, result)
        return known - dots(spread, result)

    return System(
        dtype=precision.dtype,
        product=multiply,
        offset=P.logdet,
        excess=excess if P.rank else None,
        rounding=rounding,
        rounding_at_most=at_most,
        measured=measured,
        skipped=K.skipped_effect(product.skipped),
        definite=K.shift > 0,
        inverse_forms=P.inverse_forms if K.shift else None,
        step_cost=product.seconds + K.kernel_operator.costs(precision.dtype).apply(P.rank, P.width),
    )

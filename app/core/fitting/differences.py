"""The gradient for a kernel, with its preconditioner as the control variate.

log det K = log det P + trace log M at every θ, so its derivative is ∂ log det P + trace(M⁻¹·∂M). The first term
needs no probes and is nearly all of it. M stays near I as θ moves, so the second is small, and so is its variance.
Both are differences of a preconditioner that is rebuilt nearby, which needs no derivative of any kernel.
"""

import math
from collections.abc import Callable

import numpy as np

from app.core.arrays import Floats
from app.core.estimators.rademacher import signs
from app.core.fitting.held import Held
from app.core.fitting.parameters import assemble, parameters, steepness
from app.core.fitting.solving import SolvingSampler
from app.core.kernel import Kernel
from app.core.preconditioners.vecchia import dots
from app.core.result import Derivative, Gradient

# Single precision needs a long step. The large term, log det P, is then differenced from both sides.
_LONG_STEP = 0.01


def evaluations(kernel: Kernel) -> int:
    """The matrices M that a gradient multiplies by. Each costs two products a probe, and one for a solve."""
    return 2 + len(parameters(kernel))


def gradient(held: Held, sampler: SolvingSampler, a: Floats | None, scatter: float, form: float) -> Gradient:
    """`a` is K⁻¹·y as a column, `scatter` what merging left of y, and `form` the whole quadratic form."""
    covariance, system = held.covariance, sampler.system
    kernel, shift, n = covariance.kernel_operator.kernel, covariance.shift, covariance.operator.n
    w, solved, late = sampler.solved()
    count, rank = w.shape[1], held.factor.shape[1]
    z = signs(sampler.run.rng, rank, count)

    def forms(near: Held) -> tuple[Floats, Floats]:
        """The two terms that need no probes. And for each probe: (M⁻¹·w)ᵀ·M·w, with only the second M moved;
        wᵀ·M·w less its mean; and the late part of the first."""
        P = near.P
        u = P.apply_transposed(w)
        spread, known = P.excess_parts(z) if rank else (u[:, :0], np.zeros(count))
        products = near.multiply(np.hstack([u, spread, *([] if a is None else [a])]))
        Ku, K_spread = products[:, :count], products[:, count : count + spread.shape[1]]
        fit = 0.0 if a is None else float(dots(a, products[:, -1:])[0])
        left_over = scatter / near.covariance.shift if scatter else 0.0
        excess = known - dots(spread, K_spread) if rank else known
        Mw = P.apply(np.ascontiguousarray(Ku))
        return np.array([near.logdet, left_over - fit]), np.array(
            [dots(solved, Mw), dots(w, Mw) - excess, dots(late, Mw)]
        )

    # Roundings are independent from point to point, so their sum falls far short of its bound.
    noise = system.rounding / math.sqrt(n) * (1 + form / n)
    single, steep = held.precision.name == "float32", steepness(kernel)
    step = (_LONG_STEP if single else min(1e-3, max(1e-6, 6 * math.sqrt(noise / (n + form))))) / steep
    here = forms(held)

    def derivative(near: Callable[[float], Held]) -> Derivative:
        plain, probed = ((ahead - now) / step for ahead, now in zip(forms(near(step)), here, strict=True))
        if single:
            bend = plain[0] - (held.logdet - near(-step).logdet) / step
            plain[0] -= bend / 2
            # A term's next derivative is at most about twice the last.
            bias = step * steep * (abs(bend) / 3 + abs(probed[0].mean()))
        else:
            bias = step * steep * (n / 10 + float(np.abs(plain).sum()))
        # What is left out of a product changes faster than the rest, but is far under its bound.
        bias = math.hypot(bias, noise / step, system.skipped)
        return sampler.derivative(float(plain.sum()), probed[0], probed[1], probed[2], bias)

    # K changes with the shift on the scale of its least eigenvalue, which may be far above the shift itself.
    scale = shift if covariance.repeats else max(shift, held.P.least_scale)
    in_shift = derivative(lambda t: held.at(kernel, shift + scale * math.expm1(t))).times(1 / scale)
    in_logs = [derivative(lambda t, p=p: held.at(p.moved(t), shift)) for p in parameters(kernel)]  # type: ignore[misc]
    return assemble(kernel, shift, len(covariance.rows) - form, in_shift, in_logs)

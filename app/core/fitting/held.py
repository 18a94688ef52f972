"""A Vecchia preconditioner whose order, pivots and neighbours are held, so that it is smooth in the parameters."""

from dataclasses import dataclass, replace

import numpy as np

from app.core.arrays import Floats, eps_of
from app.core.auto.system import multiply
from app.core.kernel import Kernel
from app.core.operators.covariance import Covariance
from app.core.operators.kernel import Precision
from app.core.preconditioners.neighbourhoods import Neighbourhoods
from app.core.preconditioners.pivoted import PivotedFactor
from app.core.preconditioners.vecchia import Vecchia


@dataclass(frozen=True)
class Held:
    """K and its preconditioner at one value of the parameters."""

    covariance: Covariance
    precision: Precision
    neighbourhoods: Neighbourhoods
    width: int
    factor: Floats
    P: Vecchia

    @property
    def logdet(self) -> float:
        """The part of log det(H + shift·I) that needs no probes."""
        return self.covariance.offset + self.P.logdet

    def multiply(self, block: Floats) -> Floats:
        return multiply(self.covariance, self.precision, block)

    def at(self, kernel: Kernel, shift: float) -> "Held":
        """Nearby. The same tiles are left out, and the factor is kept if only the shift has moved."""
        covariance, precision, factor = self.covariance.at(kernel, shift), self.precision, self.factor
        if covariance.operator is not self.covariance.operator:
            precision = replace(covariance.kernel_operator.at_precision(precision.dtype, 0.0), tiled_as=precision)
            factor = _factor(covariance, precision, self.neighbourhoods, factor.shape[1])
        return _with_factor(covariance, precision, self.neighbourhoods, self.width, factor)


def hold(
    covariance: Covariance, precision: Precision, neighbourhoods: Neighbourhoods, rank: int, width: int
) -> Held:
    return _with_factor(
        covariance, precision, neighbourhoods, width, _factor(covariance, precision, neighbourhoods, rank)
    )


def _with_factor(
    covariance: Covariance, precision: Precision, neighbourhoods: Neighbourhoods, width: int, factor: Floats
) -> Held:
    P = Vecchia(covariance.kernel_operator, precision, covariance.noise, factor, neighbourhoods, width)
    return Held(covariance, precision, neighbourhoods, width, factor, P)


def _factor(covariance: Covariance, precision: Precision, neighbourhoods: Neighbourhoods, rank: int) -> Floats:
    """On the coarsest points. The jitter keeps it well defined where the kernel's own rank is lower."""
    operator = covariance.kernel_operator
    pivots = neighbourhoods.by_turn[:rank]
    rounding = 2000 * eps_of(precision.dtype) * operator.diagonal[pivots]
    # A jitter j leaves about j·n/rank of H behind, which should be small beside the noise.
    share = 0.02 * float(covariance.noise.mean()) * rank / operator.n
    jitter = share + np.maximum(rounding, 1e-9 * operator.diagonal[pivots])
    factor = PivotedFactor(operator, precision, covariance.noise)
    factor.take(pivots, jitter)
    return factor.release(rank)

"""Stochastic Lanczos quadrature with diagonal scaling alone, for a matrix that allows nothing better."""

import math
from typing import Any

import numpy as np
import scipy.sparse

from app.core.arrays import Floats
from app.core.interface.result import Diagnostics
from app.core.krylov.rademacher import System
from app.core.operators.implicit import ImplicitOperator
from app.core.operators.shifted import Shifted
from app.core.operators.stored import DenseOperator
from app.core.request import Request, Tolerance
from app.core.solvers.base import Forecast, Solver
from app.core.solvers.probing import ScaledProbing


class _Factorization(ScaledProbing):
    def _precondition(self, tolerance: Tolerance, *, float32: bool) -> tuple[System, Any, Diagnostics]:
        K, H, scale = self.K, self.K.operator, self.K.diagonal[:, None] ** -0.5

        def product(block: Floats) -> Floats:
            scaled = scale * block
            result: Floats = scale * (H.multiply(scaled) + K.noise[:, None] * scaled)
            return result

        system = System(
            dtype=np.float64,
            product=product,
            offset=float(np.log(K.diagonal).sum()),
            known_trace=isinstance(H, DenseOperator),
            rounding=2 * H.entry_error * K.n,
            definite=K.evidently_definite,
            step_cost=H.product_seconds,
        )
        return (
            system,
            scipy.sparse.eye_array(K.n, format="csr"),
            Diagnostics(method="auto", strategy="slq", reason=""),
        )


class Slq(Solver):
    name, factorization = "quadrature with no preconditioner", _Factorization

    def forecast(self, K: Shifted, request: Request) -> Forecast | None:
        if isinstance(K.operator, ImplicitOperator) and not request.needs_solves:
            return Forecast(0.0)
        return Forecast(math.inf) if isinstance(K.operator, DenseOperator) and request.y is None else None

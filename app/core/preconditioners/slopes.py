"""The derivatives of a Vecchia preconditioner in the kernel's parameters and the noise, with no new factorisation
but that of each point's own neighbours.

With C the pivots' columns of H and A = L·Lᵀ their rows of C, the low-rank factor is F = C·L⁻ᵀ. So Ḟ = Ċ·L⁻ᵀ − F·Φᵀ,
where Φ is the lower triangle of L⁻¹·Ȧ·L⁻ᵀ with half its diagonal (Murray, "Differentiation of the Cholesky
decomposition", 2016). The rows of G are differentiated as in Guinness, "Gaussian process learning via Fisher
scoring of Vecchia's approximation", 2021.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from app.core._native.conditionals import row_slopes
from app.core._native.tiles import cross
from app.core.arrays import Floats, Integers, aligned_zeros, drop_faint
from app.core.block_algebra import times_upper
from app.core.kernels.expression import differentiated
from app.core.kernels.parameters import Parameter
from app.core.operators.precision import padded_features
from app.core.preconditioners.pivoted import Factor
from app.core.preconditioners.vecchia import Vecchia
from app.core.runtime.parallel import for_each, spans, total

_ROWS = 256

#: A parameter of the kernel, in its logarithm; or the derivative of each row's noise.
Direction = Parameter | Floats


class Slope(NamedTuple):
    """In one direction: ∂ log det P, without that of merged points; Ġ; and Ḃᵀ and Ḃ times given blocks."""

    logdet: float
    G: Any
    projected: Floats
    expanded: Floats
    #: On some given rows: how far rounding has left the diagonal of Ṅ from 0.
    diagonal_errors: Floats


class Slopes:
    def __init__(self, P: Vecchia, factor: Factor) -> None:
        self._P, self._factor, count = P, factor, len(factor.pivots)
        self._pivots = (
            padded_features(P.precision.features[:, factor.pivots], factor.F.dtype) if count else factor.F
        )
        # L⁻ᵀ and (I + BᵀB)⁻¹.
        self._inverse, self._capacitance = np.zeros((2, P.rank, P.rank), factor.F.dtype)
        if count:
            upper = np.triu(factor.F[factor.pivots, :count].T, 1) + np.diag(factor.roots.astype(factor.F.dtype))
            inverse, _ = scipy.linalg.get_lapack_funcs("trtri", [upper])(upper)
            self._inverse[:count, :count] = drop_faint(inverse, 1 / float(factor.roots.max()))
            self._capacitance[:] = P.inverse_capacitance

    def along(
        self, directions: Sequence[Direction], block: Floats, small: Floats, checked: Integers
    ) -> list[Slope]:
        """The directions share the rows' factorisations, and each takes memory. That of the noise comes last."""
        P, F, dtype = self._P, self._factor.F, self._factor.F.dtype
        formula, moving = P.precision.formula, [each for each in directions if isinstance(each, Parameter)]
        expressions = [formula.expression, *(differentiated(formula.expression, each) for each in moving)]
        program, ends = formula.programs(dtype, expressions + [[]] * (len(directions) - len(moving)))
        noises = np.array(
            [P.K.noise, *(0 * P.K.noise if isinstance(each, Parameter) else each for each in directions)]
        )
        factors = aligned_zeros((1 + len(moving)) * len(F), P.rank, dtype).reshape(1 + len(moving), *F.shape)
        factors[0] = F
        for parameter, out in zip(moving if len(self._factor.pivots) else (), factors[1:], strict=False):
            self._of_factor(parameter, out)
        weights = np.empty((len(directions), *P.members.shape), dtype)
        expanded = np.empty((len(directions), len(F), small.shape[1]), dtype)

        def of_rows(rows: slice | Integers) -> tuple[Floats, Floats]:
            members, counts = P.members[rows], P.counts[rows]
            G, B = (np.empty((len(directions), len(members), width), dtype) for width in (P.width, P.rank))
            row_slopes(program, ends, P.precision.features, noises, factors, members, counts, G, B)
            return G, drop_faint(B, 1.0)

        def part(rows: slice) -> Floats:
            """For each direction: Ḃᵀ·block, and beside it the terms of ∂ log det(I + BᵀB) / 2."""
            weights[:, rows], B = of_rows(rows)
            expanded[:, rows] = B @ small
            traces = np.einsum("kij,ij->kj", B, P.B[rows] @ self._capacitance)
            return np.concatenate([B.mT @ block[rows], traces[:, :, None]], axis=2, dtype=np.float64)

        sums, own = total(part, spans(len(F), _ROWS if P.rank else 8 * _ROWS)), (np.arange(len(F)), P.counts)
        found = []
        for direction, G, image, both, *rows in zip(
            directions, weights, expanded, sums, *of_rows(checked), strict=True
        ):
            logdet = 2 * float(both[:, -1].sum() - np.sum(G[own] / P.weights[own], dtype=np.float64))
            errors = self._diagonal_errors(direction, checked, *rows)
            matrix = scipy.sparse.csr_array((G.ravel(), P.G.indices, P.G.indptr), P.G.shape)
            found.append(Slope(logdet, matrix, both[:, :-1], image, errors))
        return found

    def _of_factor(self, parameter: Parameter, out: Floats) -> None:
        F, pivots, precision = self._factor.F, self._factor.pivots, self._P.precision
        program, scale = precision.program_for(parameter), float(self._factor.roots.max())

        def first_term(rows: slice) -> None:
            columns = np.zeros_like(out[rows])
            cross(program, precision.features, rows.start, self._pivots, 0, own := columns[:, : len(pivots)].copy())
            columns[:, : len(pivots)] = own
            out[rows] = times_upper(columns, self._inverse)

        for_each(first_term, spans(len(F), _ROWS))
        self._P.K.operator.work.entries += len(F) * len(pivots)
        whitened = np.zeros_like(self._inverse)
        whitened[:, : len(pivots)] = out[pivots].T

        def whiten(rows: slice) -> None:
            whitened[rows] = times_upper(whitened[rows], self._inverse)

        for_each(whiten, spans(len(whitened), _ROWS))
        upper = drop_faint(np.triu(whitened, 1) + np.diag(whitened.diagonal() / 2), 1.0)

        def second_term(rows: slice) -> None:
            out[rows] = drop_faint(out[rows] - times_upper(F[rows], upper), scale)

        for_each(second_term, spans(len(F), _ROWS))

    def _diagonal_errors(self, direction: Direction, rows: Integers, G: Floats, B: Floats) -> Floats:
        """Ṅ = Ġ·K·Gᵀ + G·K·Ġᵀ + G·K̇·Gᵀ − Ḃ·Bᵀ − B·Ḃᵀ, in float64."""
        P = self._P
        errors: Floats = 2 * (P.row_forms(rows, G) - np.einsum("ij,ij->i", B, P.B[rows], dtype=np.float64))
        return errors + P.row_forms(rows, P.weights[rows], direction)

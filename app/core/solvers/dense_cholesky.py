"""Threaded right-looking Cholesky factorisation in panels, which holds one triangle only.

See Golub and Van Loan, Matrix Computations, section 4.2.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import solve_triangular

from app.core import cost_model
from app.core._native import blas
from app.core._native.fronts import PROBES
from app.core.arrays import EPS, Floats
from app.core.interface.estimate import Estimate
from app.core.kernels.parameters import parameters
from app.core.krylov.rademacher import signs
from app.core.operators.covariance import merge_repeats
from app.core.operators.implicit import ImplicitOperator, written_bytes
from app.core.operators.kernel import KernelOperator
from app.core.operators.shifted import Shifted
from app.core.operators.stored import UnsymmetricOperator
from app.core.request import Request
from app.core.runtime.parallel import for_each, spans
from app.core.runtime.progress import advance
from app.core.solvers.base import ExactFactorization, Forecast, Solution, Solver, Traces
from app.core.solvers.dense_gradient import dense_traces
from app.core.solvers.rounding import factorised, failed_pivot, probes

_ROWS = 1024


class _Factorization(ExactFactorization):
    def _factorise(self) -> Estimate:
        H = self.K.operator
        written = (
            replace(self.K, operator=H.written_out(self.K.noise)) if isinstance(H, ImplicitOperator) else self.K
        )
        self._merged = K = merge_repeats(written)
        # A panel holds some columns of L from the diagonal down, and then the rounding probes as further rows.
        self._panels = [
            (span, np.empty((K.n - span.start + PROBES, span.stop - span.start)))
            for span in spans(K.n, _width(K.n))
        ]
        extra, logs, gram = probes(K.diagonal), np.empty(K.n), np.zeros((PROBES, PROBES))

        def fill(item: tuple[slice, Floats]) -> None:
            span, panel = item
            K.operator.read(span.start, span.start, panel[:-PROBES])
            np.fill_diagonal(panel, K.diagonal[span])
            panel[-PROBES:] = extra[span].T

        for_each(fill, self._panels)
        for done, (span, panel) in enumerate(self._panels, 1):
            _eliminate(K, panel, K.diagonal[span])
            logs[span] = 2 * np.log(panel.diagonal())
            gram += panel[-PROBES:] @ panel[-PROBES:].T
            updates = [(later, rows) for _, later in self._panels[done:] for rows in spans(len(later), _ROWS)]
            for_each(partial(_update, panel), updates)
            advance(cost_model.dense_cholesky(K.n - span.start) - cost_model.dense_cholesky(K.n - span.stop))
        return factorised(K, np.append(logs, K.offset), gram)

    def solve(self, y: Floats, guess: Solution | None = None, *, rough: bool = False) -> Solution:
        K, (a, scatter) = self._merged, self._merged.merge(y)
        for span, corner, below in self._blocks():
            a[span] = solve_triangular(corner, a[span], lower=True, check_finite=False)
            a[span.stop :] -= below @ a[span]
        gram = a.T @ a
        # Rounding moves every direction of K by about the same share as it moves the log-determinant, at most.
        share = min(self.logdet.rounding, 4 * K.operator.entry_error * K.sensitivity / math.sqrt(K.n))
        pairs = zip(gram.diagonal().tolist(), (gram + scatter).diagonal().tolist(), strict=True)
        forms = tuple(Estimate(whole, rounding=share * form + 8 * EPS * whole) for form, whole in pairs)
        return Solution(y, K.unmerge(self._backwards(a), y), gram + scatter, forms, merged=a)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        white = signs(rng, self._merged.n, count).astype(np.float64)
        (x,) = self._merged.unmerge_draws([self._backwards(white)], rng)
        return x, x

    def _blocks(self) -> list[tuple[slice, Floats, Floats]]:
        return [(span, L[: L.shape[1]], L[L.shape[1] : -PROBES]) for span, L in self._panels]

    def _backwards(self, a: Floats) -> Floats:
        """L⁻ᵀ·a, in its place."""
        for span, corner, below in reversed(self._blocks()):
            a[span] -= below.T @ a[span.stop :]
            a[span] = solve_triangular(corner, a[span], lower=True, trans="T", check_finite=False)
        return a

    def traces(self, solution: Solution | None) -> Traces:
        L = np.zeros((self._merged.n, self._merged.n))
        for span, panel in self._panels:
            L[span.start :, span] = np.tril(panel[:-PROBES])
        return dense_traces(self._merged, L, self.logdet, solution, self.request)


class DenseCholesky(Solver):
    name, factorization = "dense Cholesky", _Factorization

    def forecast(self, K: Shifted, request: Request) -> Forecast | None:
        H = K.operator
        if isinstance(H, UnsymmetricOperator):
            return None
        n = merge_repeats(K).n if isinstance(H, KernelOperator) else K.n
        seconds, needed = cost_model.dense_cholesky(n), 4.0 * n * (n + 2 * _width(n))
        if isinstance(H, ImplicitOperator):
            seconds += H.product_seconds * n / cost_model.BATCH
            needed = written_bytes(n) if n <= request.matvecs_left else math.inf
        if request.gradient or request.inverse_diagonal:
            count = (
                len(parameters(H.kernel)) if isinstance(H, KernelOperator) and request.gradient else len(H.terms)
            )
            seconds += cost_model.dense_gradient(n, count)
            needed += 8.0 * n**2
        return Forecast(seconds, needed)


def _width(n: int) -> int:
    return 128 if n < 2000 else 256 if n < 8000 else 384


def _eliminate(K: Shifted, panel: Floats, diagonal: Floats) -> None:
    width = panel.shape[1]
    if failed := blas.cholesky((panel, 0, width), width):
        raise failed_pivot(K, panel[failed - 1, failed - 1] / diagonal[failed - 1])
    for_each(
        lambda rows: blas.divide(
            (panel, rows.start * width, width), (panel, 0, width), rows.stop - rows.start, width
        ),
        spans(len(panel), _ROWS // 2, width),
    )


def _update(panel: Floats, task: tuple[Floats, slice]) -> None:
    later, rows = task
    depth, width, top = panel.shape[1], later.shape[1], len(panel) - len(later)
    blas.subtract_product(
        (later, rows.start * width, width),
        (panel, (top + rows.start) * depth, depth),
        (panel, top * depth, depth),
        rows.stop - rows.start,
        width,
        depth,
    )

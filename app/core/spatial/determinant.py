"""log det(I − ρ·W) over a list of ρ.

Where W is similar to a symmetric S, this is n·log|ρ| + log det(∓S + I/|ρ|): one sweep for each sign of ρ.
Otherwise each ρ takes a sparse LU factorisation, all in one order.
"""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from app.core import costs
from app.core.answering import in_time, working
from app.core.arrays import EPS
from app.core.estimate import Estimate
from app.core.exact.lu import lu_pivots
from app.core.exact.routes import exact_route
from app.core.exact.sparse import analyse
from app.core.operators.storage import Storage, storage_of
from app.core.operators.stored import SparseOperator, canonical
from app.core.options import Options
from app.core.parallel import check_time
from app.core.progress import enter
from app.core.refusals import out_of_range
from app.core.result import Diagnostics, Notice, Result, Strategy
from app.core.run import Outcome, Run, draw_seed
from app.core.spatial.validity import Validity
from app.core.spatial.weights import standardised, symmetrised
from app.core.sweep.shifts import Sweep
from app.core.verdict import judge
from app.errors import InputError

# Under this size of ρ·W, two terms of the series are better than any factorisation.
_TINY = 1e-5
# With no tolerance given: the cost up to which every ρ is factorised; and that up to which the few dozen are
# that interpolate the rest to eight digits.
_EVERY_COST, _MOST_COST = 3.0, 20.0


@dataclass(frozen=True, kw_only=True)
class SpatialResult(Result):
    rho: float


def spatial(matrix: Any, rhos: Sequence[float], options: Options, *, row_standardize: bool) -> list[SpatialResult]:
    """One result for each ρ, in their order."""
    started = time.monotonic()
    with working(started, options) as deadline:
        W = canonical(matrix)
        if not float(abs(W).sum()) < 1e150:
            raise out_of_range("The weights are very large")
        work = _Spatial(standardised(W) if row_standardize else W, storage_of(W.data), rhos, options, started)

        def listed(results: dict[float, Result]) -> list[SpatialResult]:
            return [SpatialResult(**vars(results[rho]), rho=rho) for rho in rhos]

        return in_time(
            deadline, lambda: (work.matvecs, None), lambda: listed(work.finish()), lambda: listed(work.results())
        )


class _Spatial:
    def __init__(self, W: Any, storage: Storage, rhos: Sequence[float], options: Options, started: float) -> None:
        self._W, self._storage, self._started, self._n = W, storage, started, W.shape[0]
        self._options = replace(options, seed=draw_seed() if options.seed is None else options.seed)
        self._S: Any
        self._S, self._mismatch = symmetrised(W) or (None, 0.0)
        self._validity = Validity(W, self._S)
        self._rhos = sorted(set(rhos), key=abs, reverse=True)
        self._large = [rho for rho in self._rhos if abs(rho) * self._validity.radius >= _TINY]
        self._done: dict[float, Result] = {}
        self._sweeps: list[tuple[list[float], Sweep]] = []
        # Stands for the size of W, in results that no symmetric operator made.
        self._blank = SparseOperator(scipy.sparse.csr_array(W.shape), 1.0, storage)

    @property
    def matvecs(self) -> int:
        return sum(sweep.matvecs for _, sweep in self._sweeps)

    def finish(self) -> dict[float, Result]:
        for rho in self._rhos:
            self._validity.check(rho)
        if self._S is None:
            self._factorise()
        else:
            options = self._with_accuracy()
            for sign in (1, -1):
                self._sweep([rho for rho in self._large if sign * rho > 0], sign, options)
        return self.results()

    def results(self) -> dict[float, Result]:
        """From what has been computed so far."""
        found = dict(self._done)
        for rhos, sweep in self._sweeps:
            if rhos[0] not in found:
                found.update(zip(rhos, sweep.results(), strict=True))
        for rho in set(self._rhos) - found.keys():
            found[rho] = self._by_series(rho)
        notices: tuple[Notice, ...] = ()
        if loops := int(np.count_nonzero(self._W.diagonal())):
            message = (
                f"{loops:,} unit(s) are their own neighbours, and those weights were kept. Spatial weights usually "
                "have none: send `drop_diagonal` to leave them out."
            )
            notices = (Notice("self_neighbours", message),)
        return {
            rho: replace(result, shift=0.0, warnings=(*notices, *result.warnings)) for rho, result in found.items()
        }

    def _with_accuracy(self) -> Options:
        options = self._options
        if options.has_tolerance or options.method or options.budget or not self._large:
            return options
        if costs.ordering(self._S.nnz, 0) < _EVERY_COST:
            run = Run(
                SparseOperator(self._S, 2 * self._validity.radius), replace(options, shift=1.0), self._started
            )
            cost = exact_route(run).price(run) + costs.fsai(self._S.nnz) + 1e-3
            if cost * len(self._large) < _EVERY_COST:
                return replace(options, method="exact")
            if cost * min(len(self._large), 40) < _MOST_COST:
                return replace(options, rtol=1e-8, atol=1e-10 * self._n)
        return options

    def _sweep(self, rhos: list[float], sign: int, options: Options) -> None:
        if not rhos:
            return
        # Two ρ may share an inverse, and the shifts must differ.
        shifts, places = np.unique(1 / np.abs(rhos), return_inverse=True)
        if options.time_limit and sign > 0 and min(self._large) < 0:
            options = replace(options, time_limit=options.time_limit / 2)
        # S may be further from W than rounding. Its effect is of second order, and largest at the range's end.
        slack = self._n * (self._mismatch / self._validity.margin(rhos[0])) ** 2
        options = replace(options, method=options.chosen_method, shift=float(shifts[0]))
        try:
            operator = SparseOperator(-sign * self._S, options.shift, self._storage)
            sweep = Sweep(operator, shifts, options, self._started, -self._n * np.log(shifts), slack)
            firsts = [rhos[k] for k in np.unique(places, return_index=True)[1]]
            self._sweeps.append((firsts, sweep))
            results = sweep.finish()
        except InputError as error:
            if error.code in ("not_positive_definite", "rounding_limit"):
                raise self._validity.refusal(rhos[0]) from None
            raise
        self._done.update((rho, results[place]) for rho, place in zip(rhos, places, strict=True))

    def _factorise(self) -> None:
        enter("factorising")
        W, identity = self._W, scipy.sparse.eye_array(self._n, format="csr")
        analysis = analyse(canonical(abs(W) + abs(W.T) + identity))
        for rho in self._large:
            check_time()
            try:
                logs = np.log(np.abs(lu_pivots(identity - rho * W, analysis, threshold=0.1)))
            except RuntimeError:
                raise self._validity.refusal(rho) from None
            # Outside the bound, entries and their rounding can be much larger than the eigenvalues.
            growth = (1 + abs(rho) * self._validity.radius) / self._validity.margin(rho)
            rounding = (16 * EPS + self._storage.error) * self._n * growth + 4 * EPS * float(np.abs(logs).sum())
            estimate = Estimate(float(logs.sum()), rounding=rounding)
            self._done[rho] = self._result(estimate, "exact", "No scaling makes W symmetric. Solved by sparse LU.")

    def _by_series(self, rho: float) -> Result:
        """−Σ trace(ρ·W)^k / k to two terms. For any but a tiny ρ, this is for when time has run out."""
        scaled, x = rho * self._W, abs(rho) * self._validity.radius
        if x >= 1:
            estimate = Estimate(0.0, truncation=(-self._n * math.log(EPS), self._n * math.log1p(x)))
        else:
            value = 0.0 - float(scaled.diagonal().sum() + scaled.multiply(scaled.T).sum() / 2)
            rest = self._n * x**3 / (3 * (1 - x))
            estimate = (
                Estimate(value, truncation=(rest, rest))
                if x >= _TINY
                else Estimate(
                    value,
                    rounding=rest
                    + (8 * EPS + self._storage.error) * (self._n * x**2 + float(np.abs(scaled.diagonal()).sum())),
                )
            )
        if x < _TINY:
            return self._result(estimate, "exact", "ρ is so near 0 that two terms of the series give the answer.")
        return self._result(estimate, "diagonal", "Time ran out before this ρ.")

    def _result(self, estimate: Estimate, strategy: Strategy, reason: str) -> Result:
        outcome = Outcome(
            estimate, Diagnostics(method=self._options.chosen_method, strategy=strategy, reason=reason)
        )
        return judge(Run(self._blank, self._options, self._started), outcome, timed_out=strategy != "exact")

"""log det(I − ρ·W) over a list of ρ, the Jacobian term of spatial autoregressions (Ord, 1975).

Where W is similar to a symmetric S, this is n·log|ρ| + log det(∓S + I/|ρ|): one sweep for each sign of ρ.
Otherwise each ρ is a problem of its own.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from app.core import cost_model
from app.core.arrays import EPS, Floats
from app.core.interface.estimate import Estimate
from app.core.interface.options import Options
from app.core.interface.result import Derivative, Diagnostics, Gradient, Notice, Result
from app.core.krylov.traces import exact_derivative
from app.core.operators.base import Operator, Term, Work
from app.core.operators.pattern import Pattern
from app.core.operators.shifted import Shifted
from app.core.operators.stored import SparseOperator, UnsymmetricOperator, canonical
from app.core.problems.derivatives import with_traces, without_gradient
from app.core.problems.report import report
from app.core.problems.rho_range import RhoRange
from app.core.problems.running import check_matrix, computing, given, in_time, new_request, numbers, refuse_options
from app.core.problems.sweep import Sweep
from app.core.problems.weights import cleaned, one_way_notices, standardised, symmetrised
from app.core.request import Outcome, Request
from app.core.runtime.clock import Clock
from app.core.runtime.progress import next_round
from app.core.select import Selector
from app.core.selected import Selected
from app.core.storage import Storage, storage_of
from app.errors import InputError

# Under this size of ρ·W, two terms of the series are better than any factorisation.
_TINY = 1e-5
_UNCHECKED = Notice(
    "definiteness_unproven",
    "Time ran out before `rho` was checked against the weights' eigenvalues, so it may be out of range. "
    "Raise `time_limit`.",
)


@dataclass(frozen=True, kw_only=True)
class SpatialResult(Result):
    """log det(I − rho·W), with its interval."""

    rho: float


def spatial(
    weights: Any,
    rho: ArrayLike,
    options: Options | None = None,
    *,
    drop_diagonal: bool = False,
    binary: bool = False,
    row_standardize: bool = False,
) -> list[SpatialResult]:
    """log det(I − rho·W) for each rho, in their order. W is a NumPy array or a SciPy sparse matrix.

    The three flags change W first, in this order: they drop its diagonal, set every other weight to 1, and divide
    each row by its sum. With `options.gradient`, each result has the derivative in its rho.

    >>> path = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
    >>> round(spatial(path, [0.5], row_standardize=True)[0].logdet, 6)
    -0.287682
    """
    options, rhos = given(options), numbers("rho", rho).tolist()
    refuse_options(options, "spatial weights", "shift", "plan")
    check_matrix(weights, "an array or a sparse matrix")
    with computing(options) as clock:
        W, request = (
            cleaned(weights, drop_diagonal=drop_diagonal, binary=binary),
            new_request(options, clock, Work()),
        )
        work = _Spatial(standardised(W) if row_standardize else W, storage_of(W.data), rhos, request)
        return in_time(clock, lambda: (request.work.matvecs, None), work.finish, work.results)


class _Spatial:
    def __init__(self, W: Any, storage: Storage, rhos: list[float], request: Request) -> None:
        self._W, self._storage, self._rhos, self._request, self._n = W, storage, rhos, request, W.shape[0]
        self._S: Any
        self._S, self._mismatch = symmetrised(W) or (None, 0.0)
        self._one_way = one_way_notices(W) if self._S is None else ()
        self._range = RhoRange(W, self._S)
        self._large = sorted({rho for rho in rhos if abs(rho) * self._range.radius >= _TINY}, key=abs, reverse=True)
        self._pattern = Pattern(canonical(abs(W) + abs(W.T)) if self._S is None else self._S)
        self._done: dict[float, Result] = {}
        self._running: tuple[dict[float, int], Sweep] | None = None
        self._checked = False

    def finish(self) -> list[SpatialResult]:
        for rho in sorted(self._rhos, key=abs, reverse=True):
            self._range.check(rho)
        self._checked = True
        if self._S is None:
            for done, rho in enumerate(self._large, 1):
                next_round(len(self._large) - done)
                self._unsymmetric(rho)
        elif self._large:
            request = self._with_default_accuracy()
            for sign in (1, -1):
                if rhos := [rho for rho in self._large if sign * rho > 0]:
                    self._sweep(rhos, sign, request)
        return self.results()

    def results(self) -> list[SpatialResult]:
        """From what has been computed so far."""
        running, found = self._running, dict(self._done)
        if running:
            swept = running[1].results()
            found |= {rho: swept[place] for rho, place in running[0].items()}
        for rho in set(self._rhos):
            if rho not in found:
                found[rho] = self._by_series(rho)
            elif not found[rho].gradient and any(notice.code == "time_limit" for notice in found[rho].warnings):
                found[rho] = min(found[rho], self._by_series(rho), key=lambda result: np.ptp(result.interval))
        loops = int(np.count_nonzero(self._W.diagonal()))
        message = (
            f"{loops:,} unit(s) are their own neighbours, and those weights were kept. Spatial weights usually "
            "have none: send `drop_diagonal` to leave them out."
        )
        notices = (Notice("self_neighbours", message),) * bool(loops) + self._one_way
        changed = {
            rho: self._in_rho(replace(result, shift=0.0, warnings=notices + result.warnings), rho)
            for rho, result in found.items()
        }
        return [SpatialResult(**vars(changed[rho]), rho=rho) for rho in self._rhos]

    def _in_rho(self, result: Result, rho: float) -> Result:
        """A solver's K is I − ρ·W, or where that is symmetric (I − ρ·S) / |ρ|. Its one term is W or S."""
        if not (found := result.gradient):
            return without_gradient(result) if self._request.gradient else result
        factor = 1 / abs(rho) if self._S is not None and rho in self._large else 1.0
        gradient = Gradient(shift=found.shift.times(factor), rho=found.weights[0].times(-factor))
        return replace(result, gradient=gradient)

    def _with_default_accuracy(self) -> Request:
        """Exact where that is cheap; or else to eight digits, for which a few dozen factorisations interpolate."""
        request, options, count = self._request, self._request.options, len(self._large)
        if options.has_tolerance or options.method or options.budget:
            return request
        K = self._symmetric(1, 2 * self._range.radius)
        seconds = Selector().exact_seconds(K, request, cost_model.EXACT_SPATIAL) + cost_model.per_shift(self._S.nnz)
        if seconds * count < cost_model.EXACT_SPATIAL:
            options = replace(options, method="exact")
        elif seconds * (count if request.gradient else min(count, 40)) < cost_model.PRECISE_SPATIAL:
            options = replace(options, rtol=1e-8, atol=1e-10 * self._n)
        return replace(request, options=options, method=options.chosen_method, tolerance=options.tolerance)

    def _symmetric(self, sign: int, shift: float) -> Shifted:
        H = SparseOperator(-sign * self._S, shift, self._storage, self._pattern)
        H.work, H.terms = self._request.work, (Term(self._S, -sign),)
        return Shifted(H, shift)

    def _sweep(self, rhos: list[float], sign: int, request: Request) -> None:
        # Two ρ may share an inverse, and the shifts must differ.
        shifts, places = np.unique(1 / np.abs(rhos), return_inverse=True)
        if sign > 0 and min(self._large) < 0 and request.method != "exact":
            request = replace(request, clock=Clock(request.clock.limit / 2, request.clock.started))
        # S may be further from W than rounding. Its effect is of second order, and largest at the range's end.
        slack = self._n * (self._mismatch / self._range.margin(rhos[0])) ** 2
        with self._refusing(rhos[0]):
            H, selector = self._symmetric(sign, shifts[0]).operator, Selector(self._range.radius * (1 + 1e-12))
            sweep = Sweep(
                selector, H, shifts, replace(request, before=replace(H.work)), -self._n * np.log(shifts), slack
            )
            self._running = dict(zip(rhos, places, strict=True)), sweep
            later = sum(rho < 0 for rho in self._large) * (sign > 0)
            results = sweep.finish(
                later if request.method == "exact" or request.gradient else min(later, cost_model.SWEEP_NODES)
            )
        self._done |= {rho: results[place] for rho, place in zip(rhos, places, strict=True)}
        self._running = None

    def _unsymmetric(self, rho: float) -> None:
        # Outside the bound on the eigenvalues, entries and their rounding can be much larger than those.
        condition = (1 + abs(rho) * self._range.radius) / self._range.margin(rho)
        K = Shifted(UnsymmetricOperator(-rho * self._W, self._storage, self._pattern, condition), 1.0)
        K.operator.terms, F = (Term(self._W, -rho),), Selected(Selector(), K, self._request)
        with self._refusing(rho):
            traces = F.traces() if self._request.gradient else None
            self._done[rho] = with_traces(report(K, self._request, F.logdet()), F, traces)

    @contextmanager
    def _refusing(self, rho: float) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            if error.code in ("not_positive_definite", "rounding_limit"):
                raise self._range.refusal(rho) from None
            raise

    @cached_property
    def _series_terms(self) -> tuple[Floats, float]:
        """W's diagonal, and the trace of (W / radius)²."""
        scaled = self._W / (self._range.radius or 1.0)
        return self._W.diagonal(), float(scaled.multiply(scaled.T).sum())

    def _by_series(self, rho: float) -> Result:
        """−Σ trace(ρ·W)^k / k to two terms (Martin, 1993). It serves a tiny ρ, and any ρ once time has run out."""
        (diagonal, square), n, x = self._series_terms, self._n, abs(rho) * self._range.radius
        value, rest = 0.0 - float(rho * diagonal.sum() + x**2 * square / 2), n * x**3 / 3
        diagnostics = Diagnostics(
            method=self._request.method, strategy="diagonal", reason="Time ran out before this ρ."
        )
        if x >= 1:
            estimate = Estimate(0.0, truncation=(-n * np.log(EPS), n * np.log1p(x)))
        elif x >= _TINY:
            estimate = Estimate(value, truncation=(rest / (1 - x), rest / (1 - x)))
        else:
            rounding = (8 * EPS + self._storage.error) * (n * x**2 + float(np.abs(rho * diagonal).sum()))
            estimate = Estimate(value, rounding=rest / (1 - x) + rounding)
            diagnostics = replace(
                diagnostics, strategy="exact", reason="ρ is so near 0 that a short series serves."
            )
        K, request = Shifted(Operator(diagonal), 1.0), replace(self._request, work=Work())
        notices = (_UNCHECKED,) if x >= 1 and not self._checked else ()
        result = report(K, request, Outcome(estimate, diagnostics, notices), interrupted=True)
        if not (request.gradient and x < _TINY):
            return result
        radius = self._range.radius
        trace = exact_derivative(float(diagonal.sum() + rho * radius**2 * square), n * radius * x**2 / (1 - x))
        return replace(result, gradient=Gradient(shift=Derivative(n + rho * trace.value, 0.0), weights=(trace,)))

"""All shifts of a sparse matrix from the same probes and products.

Lanczos on H + s·I gives the same basis for every s, with the quadrature nodes moved by s. A preconditioner would
spoil that, so the variance is cut by control variates instead: wᵀ·H·w and wᵀ·H²·w, whose means are known.
On the shift invariance of Krylov spaces, see Frommer and Glässner, 1998.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from app.core import cost_model
from app.core.arrays import EPS, Floats
from app.core.cost_model import BATCH
from app.core.interface.estimate import Estimate
from app.core.interface.result import Diagnostics
from app.core.krylov.lanczos import Lanczos
from app.core.krylov.quadrature import NonPositiveRitzError, Rule, rules
from app.core.krylov.rademacher import signs
from app.core.krylov.refinement import PROOF_OF_DEFINITENESS
from app.core.krylov.sampler import probe_bytes
from app.core.krylov.sampling_error import Sample, expected_at_most, sampling_error
from app.core.operators.shifted import Shifted
from app.core.request import Outcome, Request, Tolerance
from app.core.runtime.progress import enter
from app.core.runtime.resources import require_memory

_BINS = 512


class _Batch(NamedTuple):
    """Gauss values and their brackets' widths, probes × shifts; the controls, probes × 2; and the Gauss rules."""

    upper: Floats
    gaps: Floats
    controls: Floats
    nodes: Floats
    weights: Floats


class Multishift:
    """K has the least of the rising `shifts`, and each shift has a tolerance."""

    def __init__(self, K: Shifted, request: Request, shifts: Floats, tolerances: Sequence[Tolerance]) -> None:
        self._K, self._request, self._offsets, self._tolerances = K, request, shifts - shifts[0], tolerances
        self._batches: list[_Batch] = []

    @staticmethod
    def suits(K: Shifted) -> bool:
        """Without a preconditioner, a diagonal of very mixed sizes means slow convergence."""
        return K.extra is None and bool(K.diagonal.max() < 100 * K.diagonal.min())

    def __iter__(self) -> Iterator[list[Outcome]]:
        """Ever better outcomes for all shifts, until no further tolerance could be met in this way.

        It ends with none if K proves not to be definite, which another solver is left to explain.
        """
        require_memory(probe_bytes(self._K.n, BATCH), "A block of probes", "Send a smaller input.")
        enter("probing")
        rng, check = self._request.new_rng(), 4
        for index in range(cost_model.SHARED_PROBES // BATCH):
            lanczos = Lanczos(self._K.operator.multiply, signs(rng, self._K.n, BATCH).astype(np.float64))
            while True:
                while lanczos.steps < check and not lanczos.exhausted:
                    lanczos.step()
                try:
                    self._batches[index:] = [self._integrate(lanczos)]
                except NonPositiveRitzError:
                    yield []
                    return
                yield (outcomes := self._outcomes(lanczos.steps))
                hopeful, slow = self._prospects(outcomes)
                if not (hopeful & slow).any() or lanczos.exhausted or lanczos.steps >= cost_model.SHARED_STEPS:
                    break
                check += 1 + check // 6
            if not (hopeful & ~slow).any():
                return

    def _prospects(self, outcomes: list[Outcome]) -> tuple[Floats, Floats]:
        """For each shift: whether more probes could settle it, and whether the newest need more steps for it."""
        pairs = list(zip(outcomes, self._tolerances, strict=True))
        rooms = np.array([(tolerance(o.estimate.value) or 0.0) - o.estimate.rounding for o, tolerance in pairs])
        unmet = np.array([not outcome.settles(tolerance) for outcome, tolerance in pairs])
        gain = math.sqrt(BATCH * len(self._batches) / cost_model.SHARED_PROBES)
        hopeful = unmet & (np.array([max(o.estimate.sampling) for o in outcomes]) * gain < 0.8 * rooms)
        widths = expected_at_most(self._batches[-1].gaps, self._request.options.confidence)
        return hopeful, (widths > cost_model.TRUNCATION_SHARE * rooms) | (not outcomes[0].proven)

    def _integrate(self, lanczos: Lanczos) -> _Batch:
        spectrum, n = self._K.spectrum, self._K.n
        gauss, radau = rules(lanczos, 0.99 * spectrum.least, shift=self._K.shift)[:2]
        upper, lower = (
            np.array([w @ np.log(x[:, None] + self._offsets) for x, w in zip(*rule, strict=True)])
            for rule in (gauss, radau)
        )
        first, beta = (lanczos.alphas[0] + self._K.shift) / spectrum.most, lanczos.betas[0] / spectrum.most
        controls = n * np.column_stack([first, first**2 + beta**2]) - spectrum.moments
        return _Batch(upper, upper - np.minimum(lower, upper), controls, gauss.nodes.ravel(), gauss.weights.ravel())

    def _outcomes(self, steps: int) -> list[Outcome]:
        upper, gaps, controls, nodes, weights = map(np.concatenate, zip(*self._batches, strict=True))
        count, confidence, most = len(upper), self._request.options.confidence, self._K.spectrum.most
        nodes, weights = _binned(nodes, weights / count)
        # Each logarithm's least-squares quadratic over the spectrum is its control variate.
        mean = float(np.average(nodes, weights=weights))
        logs, x = np.log1p((nodes[:, None] - mean) / (mean + self._offsets)), nodes / most
        powers, roots = np.vander(x - mean / most, 3, increasing=True), np.sqrt(weights)[:, None]
        norms = np.linalg.norm(powers * roots, axis=0) + 1e-12 * math.sqrt(self._K.n)
        fitted = np.linalg.lstsq(powers * roots / norms, logs * roots, rcond=1e-6)[0] / norms[:, None]
        centred = np.column_stack([controls[:, 0], controls[:, 1] - 2 * mean / most * controls[:, 0]])
        samples = upper - centred @ fitted[1:]
        sample = Sample(samples.var(axis=0, ddof=1), count - 1)
        errors = sampling_error(logs - powers @ fitted, weights, count, confidence, sample)
        values, widths = samples.mean(axis=0), expected_at_most(gaps, confidence)
        magnified = (most + self._offsets) * (weights @ (1 / (nodes[:, None] + self._offsets)))
        rounding = (16 * EPS + self._K.operator.storage.error) * magnified + 16 * EPS * np.abs(values)
        rounding += 16 * EPS * self._K.n * np.abs(fitted[1:]).sum(axis=0)
        reason = "One Lanczos run on each probe served every shift."
        diagnostics = Diagnostics(method="auto", strategy="slq", reason=reason, probes=count, lanczos_steps=steps)
        proven = bool(self._K.spectrum.least or gaps[:, 0].mean() <= PROOF_OF_DEFINITENESS)
        parts = np.column_stack([values, *errors, widths, rounding]).tolist()
        return [
            Outcome(Estimate(value, error, (below, above), (width, 0.0), rounding), diagnostics, proven=proven)
            for value, error, below, above, width, rounding in parts
        ]


def _binned(nodes: Floats, weights: Floats) -> Rule:
    """A rule of few enough nodes to be evaluated at thousands of shifts. It serves variances only."""
    logs = np.log(nodes)
    bins = ((logs - logs.min()) * (_BINS / (np.ptp(logs) or 1.0))).astype(np.int64)
    totals = np.bincount(bins, weights)
    return Rule(np.bincount(bins, weights * nodes)[totals > 0] / totals[totals > 0], totals[totals > 0])

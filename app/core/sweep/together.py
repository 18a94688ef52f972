"""All shifts of a sparse matrix from the same probes and products.

Lanczos on H + s·I gives the same basis for every s, with the quadrature nodes moved by s. A preconditioner would
spoil that, so the variance is cut by control variates instead: wᵀ·H·w and wᵀ·H²·w, whose means are known.
"""

import math
from typing import NamedTuple

import numpy as np

from app.core.arrays import EPS, Floats
from app.core.auto.refine import PROOF_OF_DEFINITENESS
from app.core.estimate import Estimate
from app.core.estimators.rademacher import BATCH, signs
from app.core.estimators.sampler import probe_bytes
from app.core.estimators.sampling_error import Sample, expected_at_most, sampling_error
from app.core.lanczos import Lanczos
from app.core.operators.stored import SparseOperator
from app.core.progress import enter
from app.core.quadrature import NonPositiveRitzError, Rule, rules
from app.core.resources import require_memory
from app.core.result import Diagnostics
from app.core.run import Outcome, Run
from app.core.sweep.interpolation import Spectrum

_MOST_PROBES, _MOST_STEPS, _BINS = 160, 200, 512


class _Batch(NamedTuple):
    """Gauss values and their brackets' widths, probes × shifts; the controls, probes × 2; and the Gauss rules."""

    upper: Floats
    gaps: Floats
    controls: Floats
    nodes: Floats
    weights: Floats


def suits(operator: SparseOperator, shift: float) -> bool:
    """Without a preconditioner, a diagonal of very mixed sizes means slow convergence."""
    diagonal = operator.diagonal + shift
    return bool(diagonal.max() < 100 * diagonal.min())


class Together:
    """`runs` give each shift and its tolerance, the least first."""

    def __init__(self, operator: SparseOperator, runs: list[Run], spectrum: Spectrum) -> None:
        self._operator, self._runs, self._spectrum = operator, runs, spectrum
        self._shift = runs[0].options.shift
        self._offsets = np.array([run.options.shift for run in runs]) - self._shift
        self._batches: list[_Batch] = []
        self._steps = 0
        self.outcomes: dict[int, Outcome] = {}

    def settle(self) -> dict[int, Outcome]:
        """The shifts whose tolerance could be met in this way. Work stops once no other is within reach."""
        require_memory(probe_bytes(self._operator.n, BATCH), "A block of probes", "Send a smaller input.")
        enter("probing")
        try:
            while self._batch():
                pass
        except NonPositiveRitzError:
            return {}
        return {k: outcome for k, outcome in self.outcomes.items() if self._runs[k].settled(outcome)}

    def _batch(self) -> bool:
        """Whether more probes would settle another shift."""
        n, index, check = self._operator.n, len(self._batches), max(4, self._steps)
        lanczos = Lanczos(self._operator.multiply, signs(self._runs[0].rng, n, BATCH).astype(np.float64))
        while True:
            lanczos.step()
            if lanczos.steps < check and not lanczos.exhausted:
                continue
            check, self._steps = lanczos.steps + 1 + lanczos.steps // 6, lanczos.steps
            self._batches[index:] = [self._integrate(lanczos)]
            self._judge()
            estimates = [outcome.estimate for outcome in self.outcomes.values()]
            rooms = np.array(
                [(run.tolerance(e.value) or 0.0) - e.rounding for run, e in zip(self._runs, estimates, strict=True)]
            )
            sampling = np.array([max(e.sampling) for e in estimates])
            unmet = np.array(
                [not run.settled(outcome) for run, outcome in zip(self._runs, self.outcomes.values(), strict=True)]
            )
            hopeful = unmet & (sampling * math.sqrt(BATCH * (index + 1) / _MOST_PROBES) < 0.8 * rooms)
            widths = expected_at_most(self._batches[-1].gaps, self._runs[0].options.confidence)
            slow = (widths > rooms / 5) | (not self.outcomes[0].proven)
            if not (hopeful & slow).any() or lanczos.exhausted or lanczos.steps >= _MOST_STEPS:
                return bool((hopeful & ~slow).any()) and BATCH * (index + 1) < _MOST_PROBES

    def _integrate(self, lanczos: Lanczos) -> _Batch:
        spectrum, n = self._spectrum, self._operator.n
        gauss, radau = rules(lanczos, 0.99 * spectrum.least, shift=self._shift)[:2]
        upper, lower = (
            np.array([w @ np.log(x[:, None] + self._offsets) for x, w in zip(*rule, strict=True)])
            for rule in (gauss, radau)
        )
        first, beta = (lanczos.alphas[0] + self._shift) / spectrum.most, lanczos.betas[0] / spectrum.most
        controls = n * np.column_stack([first, first**2 + beta**2]) - spectrum.moments
        return _Batch(upper, upper - np.minimum(lower, upper), controls, gauss.nodes.ravel(), gauss.weights.ravel())

    def _judge(self) -> None:
        upper, gaps, controls, nodes, weights = map(np.concatenate, zip(*self._batches, strict=True))
        count, confidence, most = len(upper), self._runs[0].options.confidence, self._spectrum.most
        nodes, weights = _binned(nodes, weights / count)
        # Each logarithm's least-squares quadratic over the spectrum is its control variate.
        mean = float(np.average(nodes, weights=weights))
        logs, x = np.log1p((nodes[:, None] - mean) / (mean + self._offsets)), nodes / most
        powers, roots = np.vander(x - mean / most, 3, increasing=True), np.sqrt(weights)[:, None]
        norms = np.linalg.norm(powers * roots, axis=0) + 1e-12 * math.sqrt(self._operator.n)
        fitted = np.linalg.lstsq(powers * roots / norms, logs * roots, rcond=1e-6)[0] / norms[:, None]
        centred = np.column_stack([controls[:, 0], controls[:, 1] - 2 * mean / most * controls[:, 0]])
        samples = upper - centred @ fitted[1:]
        sample = Sample(samples.var(axis=0, ddof=1), count - 1)
        errors = sampling_error(logs - powers @ fitted, weights, count, confidence, sample)
        values, widths = samples.mean(axis=0), expected_at_most(gaps, confidence)
        magnified = (most + self._offsets) * (weights @ (1 / (nodes[:, None] + self._offsets)))
        rounding = (16 * EPS + self._operator.storage.error) * magnified + 16 * EPS * np.abs(values)
        rounding += 16 * EPS * self._operator.n * np.abs(fitted[1:]).sum(axis=0)
        diagnostics = Diagnostics(
            method="auto",
            strategy="slq",
            reason="One Lanczos run on each probe served every shift.",
            probes=count,
            lanczos_steps=self._steps,
        )
        proven = bool(self._spectrum.least or gaps[:, 0].mean() <= PROOF_OF_DEFINITENESS)
        parts = np.column_stack([values, *errors, widths, rounding]).tolist()
        self.outcomes = {
            k: Outcome(Estimate(value, error, (below, above), (width, 0.0), rounding), diagnostics, proven=proven)
            for k, (value, error, below, above, width, rounding) in enumerate(parts)
        }


def _binned(nodes: Floats, weights: Floats) -> Rule:
    """A rule of few enough nodes to be evaluated at thousands of shifts. It serves variances only."""
    logs = np.log(nodes)
    bins = ((logs - logs.min()) * (_BINS / (np.ptp(logs) or 1.0))).astype(np.int64)
    totals = np.bincount(bins, weights)
    return Rule(np.bincount(bins, weights * nodes)[totals > 0] / totals[totals > 0], totals[totals > 0])

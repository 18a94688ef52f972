"""All shifts of a sparse matrix from the same probes and products.

Lanczos on H + s·I gives the same basis for every s, with the quadrature nodes moved by s. A preconditioner would
spoil that, so the variance is cut by control variates instead: wᵀ·H·w and wᵀ·H²·w, whose means are known.
"""

import math

import numpy as np

from app.core.arrays import EPS, Floats
from app.core.auto.refine import PROOF_OF_DEFINITENESS
from app.core.estimate import Estimate
from app.core.estimators.rademacher import margin_of, signs
from app.core.lanczos import Lanczos
from app.core.operators.stored import SparseOperator
from app.core.progress import enter
from app.core.quadrature import NonPositiveRitzError, rules
from app.core.resources import require_memory
from app.core.result import Diagnostics
from app.core.run import Outcome, Run
from app.core.sweep.interpolation import Spectrum

_BATCH, _MOST_PROBES, _MOST_STEPS = 16, 160, 200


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
        #: For each batch: the Gauss and Radau values, probes × shifts; and the controls, probes × 2.
        self._batches: list[tuple[Floats, Floats, Floats]] = []
        self._rounding, self._steps = np.zeros(len(runs)), 0
        self.outcomes: dict[int, Outcome] = {}

    def settle(self) -> dict[int, Outcome]:
        """The shifts whose tolerance could be met in this way. Work stops once no other is within reach."""
        require_memory(64.0 * self._operator.n * _BATCH, "A block of probes", "Send a smaller input.")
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
        lanczos = Lanczos(self._operator.multiply, signs(self._runs[0].rng, n, _BATCH).astype(np.float64))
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
            sampling = np.array([e.sampling[0] for e in estimates])
            unmet = np.array(
                [not run.settled(outcome) for run, outcome in zip(self._runs, self.outcomes.values(), strict=True)]
            )
            hopeful = unmet & (sampling * math.sqrt(_BATCH * (index + 1) / _MOST_PROBES) < 0.8 * rooms)
            upper, lower, _ = self._batches[-1]
            slow = ((upper - lower).mean(axis=0) > rooms / 5) | (not self.outcomes[0].proven)
            if not (hopeful & slow).any() or lanczos.exhausted or lanczos.steps >= _MOST_STEPS:
                return bool((hopeful & ~slow).any()) and _BATCH * (index + 1) < _MOST_PROBES

    def _integrate(self, lanczos: Lanczos) -> tuple[Floats, Floats, Floats]:
        spectrum, n = self._spectrum, self._operator.n
        gauss, radau = rules(lanczos, 0.99 * spectrum.least, shift=self._shift)[:2]
        upper, lower = (
            np.array([w @ np.log(x[:, None] + self._offsets) for x, w in zip(*rule, strict=True)])
            for rule in (gauss, radau)
        )
        inverse = gauss.weights[0] @ (1 / (gauss.nodes[0][:, None] + self._offsets))
        self._rounding = 16 * EPS * ((spectrum.most + self._offsets) * inverse + np.abs(upper[0]))
        first, beta = (lanczos.alphas[0] + self._shift) / spectrum.most, lanczos.betas[0] / spectrum.most
        return upper, np.minimum(lower, upper), n * np.column_stack([first, first**2 + beta**2]) - spectrum.moments

    def _judge(self) -> None:
        upper, lower, controls = map(np.vstack, zip(*self._batches, strict=True))
        count, widths = len(upper), (upper - lower).mean(axis=0)
        # A control that only rounding moves would be extrapolated to nonsense.
        spread = controls.std(axis=0)
        usable = spread > 1e-9 * np.abs(self._spectrum.moments)
        design = np.column_stack([np.ones(count), controls[:, usable] / spread[usable]])
        solver = np.linalg.pinv(design, rcond=1e-6)
        centred = upper - upper.mean(axis=0)
        freedom = count - design.shape[1]
        scatter = np.square(centred - design @ (solver @ centred)).sum(axis=0) / freedom
        values, errors = upper.mean(axis=0) + solver[0] @ centred, np.sqrt(scatter * (solver[0] @ solver[0]))
        diagnostics = Diagnostics(
            method="auto",
            strategy="slq",
            reason="One Lanczos run on each probe served every shift.",
            probes=count,
            lanczos_steps=self._steps,
        )
        proven = bool(self._spectrum.least or widths[0] <= PROOF_OF_DEFINITENESS)
        margins = errors * margin_of(freedom, self._runs[0].options.confidence)
        parts = zip(
            values.tolist(),
            errors.tolist(),
            margins.tolist(),
            widths.tolist(),
            self._rounding.tolist(),
            strict=True,
        )
        self.outcomes = {
            k: Outcome(Estimate(value, error, (margin, margin), (width, 0.0), rounding), diagnostics, proven=proven)
            for k, (value, error, margin, width, rounding) in enumerate(parts)
        }

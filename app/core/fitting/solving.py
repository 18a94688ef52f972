"""Probes whose Lanczos runs also solve M·v = w, and one more solve that shares their products."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from app.core.arrays import Floats
from app.core.auto.forecast import GRADIENT_PROBES
from app.core.estimators.rademacher import RademacherSampler, System, regress
from app.core.lanczos import Lanczos, SolvingLanczos
from app.core.options import MAX_STEPS
from app.core.result import Derivative
from app.core.run import Run

# A probe overlaps every eigenvector by about 1. So a squared residual well under that shows that none was missed.
PROBE_RESIDUAL = 0.2


class SolvingSampler(RademacherSampler):
    def __init__(self, run: Run, system: System, right: Floats | None = None, goal: float = 0.0) -> None:
        """`right` is one column, to be solved for to a squared residual of `goal`."""
        super().__init__(run, replace(system, product=self._shared_product))
        self._plain, self._goal = system.product, goal
        self.most_kept = GRADIENT_PROBES
        self.kept: list[SolvingLanczos] = []
        self._earlier: list[Floats] = []
        self.newest: SolvingLanczos | None = None
        self.rider = SolvingLanczos(system.product, right) if right is not None and right.any() else None

    @property
    def rider_done(self) -> bool:
        rider = self.rider
        return rider is None or bool(rider.residuals[0] <= max(self._goal, 1e-20 * rider.squared_norms[0]))

    def finish_solves(self, *, probes: bool, residual: float = PROBE_RESIDUAL) -> bool:
        """Go on until the solves have converged, those of the probes too if asked. False if work ends first."""
        for lanczos in self.kept if probes else ():
            self._advance(lanczos, lambda lanczos: lanczos.residuals.mean() <= 10 * residual)
            self._earlier.append(lanczos.solutions.copy())
            self._advance(lanczos, lambda lanczos: lanczos.residuals.mean() <= residual)
        if self.rider:
            self._advance(self.rider, lambda _: self.rider_done)
        return self.rider_done and (not probes or self._residual <= PROBE_RESIDUAL)

    def solved(self) -> tuple[Floats, Floats, Floats]:
        """The kept probes w; M⁻¹·w; and what the last steps added to that, which shows how much is missing."""
        w, solutions = (np.hstack([getattr(run, name) for run in self.kept]) for name in ("probes", "solutions"))
        return w, solutions, solutions - np.hstack(self._earlier)

    def derivative(
        self, known: float, samples: Floats, controls: Floats, late: Floats, bias: float = 0.0
    ) -> Derivative:
        """`known` plus the samples' mean, less what their controls of mean 0 explain. `late` is their last part."""
        spread = float(samples.std(ddof=1))
        mean, variance, _ = regress(samples, controls) or (float(samples.mean()), spread**2 / len(samples), 0)
        unsolved = (
            abs(float(late.mean())) / 2 if self._residual <= PROBE_RESIDUAL else math.sqrt(self._residual) * spread
        )
        return Derivative(known + mean, math.hypot(math.sqrt(variance), unsolved, bias))

    @property
    def _residual(self) -> float:
        return max(float(run.residuals.mean()) for run in self.kept)

    def _advance(self, lanczos: SolvingLanczos, done: Callable[[SolvingLanczos], bool]) -> None:
        while not done(lanczos) and lanczos.steps < MAX_STEPS and self.run.matvecs_left >= len(lanczos.residuals):
            lanczos.step()

    def _lanczos(self, probes: Floats) -> Lanczos:
        self.newest = SolvingLanczos(self.product, probes)
        if self.probes < self.most_kept:
            self.kept.append(self.newest)
        return self.newest

    def _shared_product(self, block: Floats) -> Floats:
        if self.rider is None or self.rider_done or self.run.matvecs_left <= block.shape[1]:
            return self._plain(block)
        both = self._plain(np.hstack([block, self.rider.pending]))
        self.rider.absorb(np.ascontiguousarray(both[:, -1:]))
        return np.ascontiguousarray(both[:, :-1])

"""Probes whose Lanczos runs also solve M·v = w, and one more solve that shares their products."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from app.core.arrays import EPS, Floats
from app.core.auto.forecast import GRADIENT_PROBES
from app.core.estimators.rademacher import RademacherSampler, System
from app.core.lanczos import Lanczos, SolvingLanczos
from app.core.options import MAX_STEPS
from app.core.quadrature import probable_floor
from app.core.run import Run

# A probe overlaps every eigenvector by about 1. So a squared residual well under that shows that none was missed.
_CONVERGED = 0.2
#: The squared residual at which the bound on what is left unsolved is small beside a derivative's sampling error.
PROBE_RESIDUAL = 0.01
# The rider goes on until rᵀ·M⁻¹·r is known to be at most this many times its goal for ‖r‖².
_ENERGY_MARGIN = 300.0


class SolvingSampler(RademacherSampler):
    def __init__(self, run: Run, system: System, right: Floats | None = None, goal: float = 0.0) -> None:
        """`right` is one column, to be solved for to a squared residual of `goal`."""
        super().__init__(run, replace(system, product=self._shared_product))
        self._plain, self._goal, self._energy_goal = system.product, goal, _ENERGY_MARGIN * goal
        self.most_kept = GRADIENT_PROBES
        self.kept: list[SolvingLanczos] = []
        self.newest: SolvingLanczos | None = None
        self.rider = SolvingLanczos(system.product, right) if right is not None and right.any() else None

    @property
    def rider_done(self) -> bool:
        rider = self.rider
        return rider is None or bool(rider.residuals[0] <= max(self._goal, 1e-28 * rider.squared_norms[0]))

    @property
    def residual(self) -> float:
        """The kept probes' mean squared residual."""
        return float(np.concatenate([run.residuals for run in self.kept]).mean())

    def spectral_floor(self) -> float:
        """What the probes have shown, or else the level under which nothing can be told from singular."""
        return max(probable_floor(self.kept), self.floor, EPS)

    def finish_solves(self, *, probes: bool, residual: float = PROBE_RESIDUAL) -> bool:
        """Go on until the solves have converged, those of the probes too if asked. False if work ends first."""
        for lanczos in self.kept if probes else ():
            self._advance(lanczos, lambda lanczos: lanczos.residuals.mean() <= residual)
        if self.rider:
            self._finish_rider(self.rider)
        return self.rider_done and (not probes or self.residual <= _CONVERGED)

    def solved(self) -> tuple[Floats, Floats]:
        """The kept probes w, and M⁻¹·w."""
        w, solutions = (np.hstack([getattr(run, name) for run in self.kept]) for name in ("probes", "solutions"))
        return w, solutions

    def solve(self, block: Floats, residual: float) -> Floats | None:
        """M⁻¹·block, to this squared residual in every column. None if work ends first."""
        lanczos = SolvingLanczos(self._plain, np.ascontiguousarray(block, self.system.dtype))
        self._advance(lanczos, lambda lanczos: lanczos.residuals.max() <= residual)
        return lanczos.solutions.astype(np.float64) if lanczos.residuals.max() <= residual else None

    def _finish_rider(self, rider: SolvingLanczos) -> None:
        while True:
            # Probes go along at the price of the one column, and may show a floor that makes the bound tight.
            if not (self.run.options.budget or self.rider_done or probable_floor(self.kept)):
                self._advance(self.kept[0], lambda _: self.rider_done)
            self._advance(rider, lambda _: self.rider_done)
            if not (rider.steps and self.rider_done):
                return
            residual, magnified = float(rider.residuals[0]), 1 / self.spectral_floor()
            if self.system.inverse_forms and residual:
                magnified = min(
                    magnified, float(self.system.inverse_forms(rider.pending)[0] / rider.betas[-1][0] ** 2)
                )
            energy = residual * magnified
            if energy <= self._energy_goal or residual > self._goal:
                return
            self._goal = residual * max(0.01, self._energy_goal / energy) / 2

    def _advance(self, lanczos: SolvingLanczos, done: Callable[[SolvingLanczos], bool]) -> None:
        while not done(lanczos) and lanczos.steps < MAX_STEPS and self.run.matvecs_left >= len(lanczos.residuals):
            lanczos.step()

    def _lanczos(self, probes: Floats) -> Lanczos:
        self.newest = SolvingLanczos(self.product, probes, smoothing=self.system.inverse_forms is not None)
        if self.probes < self.most_kept:
            self.kept.append(self.newest)
        return self.newest

    def _shared_product(self, block: Floats) -> Floats:
        if self.rider is None or self.rider_done or self.run.matvecs_left <= block.shape[1]:
            return self._plain(block)
        both = self._plain(np.hstack([block, self.rider.pending]))
        self.rider.absorb(np.ascontiguousarray(both[:, -1:]))
        return np.ascontiguousarray(both[:, :-1])

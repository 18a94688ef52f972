"""Probes whose Lanczos runs also solve M·v = w, and a further solve that shares their products.

This is the modified batched conjugate gradients of Gardner, Pleiss, Bindel, Weinberger and Wilson (GPyTorch, 2018).
"""

from collections.abc import Callable

import numpy as np

from app.core.arrays import EPS, Floats
from app.core.interface.options import MAX_STEPS
from app.core.krylov.lanczos import Lanczos, Product, SolvingLanczos
from app.core.krylov.quadrature import probable_floor
from app.core.krylov.rademacher import RademacherSampler, System
from app.core.operators.shifted import Shifted
from app.core.request import Request

# A probe overlaps every eigenvector by about 1. So a squared residual well under that shows that none was missed.
_CONVERGED = 0.2
#: The squared residual at which the bound on what is left unsolved is small beside a derivative's sampling error.
PROBE_RESIDUAL = 0.04
# A solve goes on until rᵀ·M⁻¹·r is known to be at most this many times its goal for ‖r‖².
_ENERGY_MARGIN = 300.0


class SharedSolve(SolvingLanczos):
    """M⁻¹·right, to the squared residuals `goals`. It steps with each product of the probes."""

    def __init__(self, product: Product, right: Floats, goals: Floats, request: Request, *, rough: bool) -> None:
        super().__init__(product, right)
        self.goals, self._request, self.rough = goals, request, rough
        #: Whether probes have begun to share their products with it.
        self.shared = False

    @property
    def done(self) -> bool:
        return bool(np.all(self.residuals <= np.maximum(self.goals, 1e-28 * self.squared_norms)))

    def shared_product(self, block: Floats) -> Floats:
        count, self.shared = block.shape[1], True
        if self.done or self._request.matvecs_left < count + len(self.goals):
            return self._product(block)
        both = self._product(np.hstack([block, self.pending]))
        self.absorb(np.ascontiguousarray(both[:, count:]))
        return np.ascontiguousarray(both[:, :count])


class SolvingSampler(RademacherSampler):
    """Keeps the solutions of the batches that begin within the first `most_kept` probes."""

    def __init__(
        self, K: Shifted, request: Request, rng: np.random.Generator, system: System, most_kept: int
    ) -> None:
        super().__init__(K, request, rng, system)
        self._most_kept = most_kept
        self.kept: list[SolvingLanczos] = []
        self.newest: SolvingLanczos | None = None

    @property
    def residual(self) -> float:
        """The kept probes' mean squared residual."""
        return float(np.concatenate([run.residuals for run in self.kept]).mean())

    def spectral_floor(self) -> float:
        """What the probes have shown, or else the level under which nothing can be told from singular."""
        return max(probable_floor(self.kept), self.floor, EPS)

    def begin_solve(self, right: Floats, goals: Floats, *, rough: bool) -> SharedSolve:
        """One that begins before the probes shares their products. Unless `rough`, it is judged by rᵀ·M⁻¹·r too."""
        solve = SharedSolve(self.system.product, right, goals, self.request, rough=rough)
        self.product = self.product if self.batches else solve.shared_product
        return solve

    def finish_solve(self, solve: SharedSolve) -> bool:
        """False if work ends first."""
        energy_goals = _ENERGY_MARGIN * solve.goals
        while True:
            # Probes go along at the price of the few columns, and may show a floor that makes the bound tight.
            if solve.shared and not (self.request.options.budget or solve.done or probable_floor(self.kept)):
                self._advance(self.kept[0], lambda _: solve.done)
            self._advance(solve, lambda _: solve.done)
            if solve.rough or not (solve.steps and solve.done):
                return solve.done
            residuals, magnified = solve.residuals, 1 / self.spectral_floor()
            energies = residuals * magnified
            if self.system.inverse_forms:
                energies = np.fmin(
                    energies, residuals * self.system.inverse_forms(solve.pending) / solve.betas[-1] ** 2
                )
            if not (short := (energies > energy_goals) & (residuals <= solve.goals)).any():
                return True
            solve.goals = np.where(short, residuals * np.maximum(0.01, energy_goals / energies) / 2, solve.goals)

    def finish_probes(self, residual: float = PROBE_RESIDUAL) -> bool:
        """Go on until the kept probes' solves have converged. False if work ends first."""
        for lanczos in self.kept:
            self._advance(lanczos, lambda lanczos: lanczos.residuals.mean() <= residual)
        return self.residual <= _CONVERGED

    def solved(self) -> tuple[Floats, Floats]:
        """The kept probes w, and M⁻¹·w."""
        return np.hstack([run.probes for run in self.kept]), np.hstack([run.solutions for run in self.kept])

    def solve(self, block: Floats, residual: float) -> Floats | None:
        """M⁻¹·block, to this squared residual in every column. None if work ends first."""
        lanczos = SolvingLanczos(self.system.product, np.ascontiguousarray(block, self.system.dtype))
        self._advance(lanczos, lambda lanczos: lanczos.residuals.max() <= residual)
        return lanczos.solutions.astype(np.float64) if lanczos.residuals.max() <= residual else None

    def _advance(self, run: SolvingLanczos, done: Callable[[SolvingLanczos], bool]) -> None:
        while not done(run) and run.steps < MAX_STEPS and self.request.matvecs_left >= len(run.residuals):
            run.step()

    def _lanczos(self, probes: Floats) -> Lanczos:
        self.newest = SolvingLanczos(self.product, probes, smoothing=self.system.inverse_forms is not None)
        if self.probes < self._most_kept:
            self.kept.append(self.newest)
        return self.newest

"""Stochastic Lanczos quadrature for a kernel matrix, under a low-rank plus Vecchia preconditioner.

For a log-determinant alone the low-rank part has random pivots, which do best. Solves, traces and a `plan` need
a preconditioner that is smooth in the kernel's parameters, so there the pivots are the first points of the order.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from app.core import cost_model
from app.core._native.simd import MAX_LANES
from app.core.arrays import Floats, round_up
from app.core.block_algebra import dots
from app.core.cost_model import BATCH, Extras
from app.core.interface.estimate import Estimate
from app.core.interface.kernel import Kernel
from app.core.interface.options import MAX_STEPS
from app.core.interface.plan import Plan
from app.core.interface.refusals import UnsuitedError
from app.core.interface.result import Diagnostics
from app.core.krylov.rademacher import FEWEST_PROBES, RademacherSampler, System
from app.core.krylov.refinement import needs_float64, outcome_of
from app.core.krylov.solving import PROBE_RESIDUAL, SharedSolve, SolvingSampler
from app.core.operators.covariance import Covariance, merge_repeats
from app.core.operators.kernel import KernelOperator
from app.core.operators.shifted import Shifted
from app.core.preconditioners.neighbourhoods import Neighbourhoods
from app.core.preconditioners.pivoted import smooth_factor
from app.core.preconditioners.vecchia import Vecchia
from app.core.request import Outcome, Request, Tolerance
from app.core.runtime.progress import enter
from app.core.runtime.resources import require_memory
from app.core.solvers.base import Factorization, Forecast, Solution, Solver, Traces
from app.core.solvers.probing import Probing
from app.core.solvers.vecchia_bounds import low_rank_bounds, preconditioned, quadratic_form
from app.core.solvers.vecchia_gradient import Differences, evaluations
from app.core.solvers.vecchia_planner import Planner

# Under a plan, what changes abruptly between calls (tiles left out, Lanczos steps) is kept this small.
_PLAN_SKIPPED, _PLAN_RESIDUAL = 1e-2, 1e-6
# What skipped tiles may do to the value where there is a gradient, on which they weigh far more.
_GRADIENT_SKIPPED = 1e-4


class _Factorization(Probing):
    K: Covariance

    def __init__(self, K: Covariance, request: Request, neighbourhoods: Neighbourhoods, reference: Kernel) -> None:
        super().__init__(K, request)
        self._neighbourhoods, self._reference, self._planned = neighbourhoods, reference, bool(request.options.plan)
        self._given = request.options.plan or Plan(strategy="vecchia")
        # Whether any budget has room for differences from both sides, beside a fair run of Lanczos.
        self._central = request.matvecs_left >= max(BATCH, self._given.probes or 0) * (
            2 * self._matrices(True) + 24
        )

    def _attempt(self, tolerance: Tolerance, *, float32: bool) -> Iterator[Outcome]:
        smooth = self.request.needs_solves or self._planned
        return self._with_solves(tolerance, float32) if smooth else self._value_alone(tolerance, float32)

    def _value_alone(self, tolerance: Tolerance, float32: bool) -> Iterator[Outcome]:
        """A plan that proves far off its forecast is made again, once."""
        K, request = self.K, self.request
        planner = Planner(K, request, tolerance, self._neighbourhoods, self.rng, float32=float32)
        for patient in (request.clock.limited or bool(request.options.budget), True):
            self.sampler = None
            if (size := planner.plan(Extras())) is None:
                return
            self._reserve(size.rank, size.width, planner.precision.features.itemsize, Extras())
            if not size.width:
                yield low_rank_bounds(K, planner.precision, planner.factor, self.rng)
            else:
                enter("preconditioning")
                rank = min(size.rank, planner.factor.rank)
                P = Vecchia(
                    K, planner.precision, planner.factor.release(size.rank), self._neighbourhoods, size.width
                )
                self.sampler = RademacherSampler(K, request, self.rng, system := preconditioned(P, self.rng))
                patience = math.inf if patient else cost_model.PATIENCE * size.cost
                yield from self._quadrature(self.sampler, P, rank, tolerance, patience)
                if request.options.budget or not self.refinement.abandoned:
                    return
                cost = self.refinement.spent + self.refinement.expected
                planner.correction = max(1.0, cost / (size.products * system.step_cost))
                del P, system, self.refinement
            assert self.outcome is not None
            if self.outcome.settles(tolerance) or needs_float64(self.outcome, tolerance, request.options):
                return
            planner.aim(self.outcome.estimate.value, float32=bool(size.width))

    def _with_solves(self, tolerance: Tolerance, float32: bool) -> Iterator[Outcome]:
        K, request, given = self.K, self.request, self._given
        rank, width = given.rank, given.neighbours and given.neighbours + 1
        skipped, extras = _PLAN_SKIPPED, Extras(itemsize=8)
        if rank is None or width is None:
            planner = Planner(K, request, tolerance, self._neighbourhoods, self.rng, float32=float32)
            if (size := planner.plan(self._extras(planner))) is None:
                return
            rank, width = size.rank if rank is None else rank, width or size.width or MAX_LANES
            skipped, extras = skipped if self._planned else planner.tolerance / 100, self._extras(planner)
            del planner
        # Without noise a pivot is left with no variance, and the preconditioner is not smooth in the shift.
        rank = min(round_up(rank, MAX_LANES), K.n // MAX_LANES * MAX_LANES) if K.shift else 0
        width = round_up(width, MAX_LANES)
        self._reserve(rank, width, extras.itemsize, extras)
        enter("preconditioning")
        precision = K.kernel_operator.at_precision(np.dtype(f"f{extras.itemsize}"), self._may_skip(skipped))
        self._factor = smooth_factor(K, precision, self._neighbourhoods.coarse_to_fine[:rank])
        self._P = P = Vecchia(K, precision, self._factor, self._neighbourhoods, width)
        self.sampler = self._solving = self._solving_sampler(preconditioned(P, self.rng))
        self._goal = self._residual_goal(tolerance(P.logdet) or 0.0)
        self._announced = None if request.y is None else self._begin_solve(request.y)
        yield from self._quadrature(self.sampler, P, rank, tolerance)

    def solve(self, y: Floats) -> Solution:
        sampler, request = self._solving, self.request
        solve = self._announced if self._announced and y is request.y else self._begin_solve(y)
        # The probes' solves share the products. Under a budget they wait, since y's matters more.
        if request.gradient and not request.options.budget:
            sampler.finish_probes()
        converged, a = sampler.finish_solve(solve), self._P.apply_transposed(solve.solutions)
        form = quadratic_form(self._P, y, a, sampler.spectral_floor())
        return Solution(y, self.K.unmerge(a[:, 0], y), form, converged, a[:, 0])

    def traces(self, solution: Solution | None) -> Traces:
        converged = self._solving.finish_probes()
        differences = Differences(self._P, self._factor, self._solving, solution, central=self._central)
        return replace(differences.traces(), converged=converged)

    @property
    def plan(self) -> Plan | None:
        sizes = {"rank": self._P.rank, "neighbours": self._P.width - 1, "probes": self._solving.probes}
        return Plan(strategy="vecchia", **sizes, seed=self.request.seed, kernel=self._reference)

    def _quadrature(
        self, sampler: RademacherSampler, P: Vecchia, rank: int, tolerance: Tolerance, patience: float = math.inf
    ) -> Iterator[Outcome]:
        diagnostics = Diagnostics(
            method="auto",
            strategy="vecchia",
            reason="" if self._planned else f"Rank {rank} with {P.width - 1} neighbours was the cheapest surveyed.",
            rank=rank,
            neighbours=P.width - 1,
            precision=P.precision.name,
            spectrum=tuple(P.spectrum().tolist()) if self.request.options.trace else (),
        )
        if self.K.shift:
            # Before the first probe, log det P bounds from above, and the noise alone from below.
            spread = max(0.0, P.logdet - len(self.K.rows) * math.log(self.K.shift))
            yield Outcome(
                Estimate(P.logdet, truncation=(spread, 0.0), rounding=sampler.system.rounding), diagnostics
            )
        yield from self._probe(sampler, diagnostics, tolerance, patience)

    def _probe(
        self, sampler: RademacherSampler, diagnostics: Diagnostics, tolerance: Tolerance, patience: float = math.inf
    ) -> Iterator[Outcome]:
        """A plan that gives the probes fixes the work, whatever the tolerance."""
        if not (probes := self._given.probes):
            yield from super()._probe(sampler, diagnostics, tolerance, patience)
            return
        batches = [] if sampler.probes else np.array_split(range(probes), math.ceil(probes / sampler.system.batch))
        for done, count in enumerate(map(len, batches)):
            steps = min(MAX_STEPS, sampler.request.matvecs_left / (len(batches) - done) / (count + 1) - 1)
            for _ in sampler.add(count, range(2, max(2, int(steps)) + 1)):
                yield outcome_of(sampler, sampler.estimate(), diagnostics)
                if (run := self._solving.newest) and run.steps > 1 and run.residuals.mean() <= _PLAN_RESIDUAL:
                    break
            sampler.buy_control()
        yield outcome_of(sampler, sampler.estimate(), diagnostics)

    def _reserve(self, rank: int, width: int, itemsize: int, extras: Extras) -> None:
        needed = self.K.kernel_operator.costs(f"f{itemsize}").peak_bytes(rank, width, extras)
        remedy = (
            f"Send fewer points, or {'a smaller `plan`' if self._planned else 'allow the service more memory'}."
        )
        require_memory(needed, f"A preconditioner for {self.K.n} points", remedy)

    def _matrices(self, central: bool) -> int:
        return evaluations(self.K.kernel_operator.kernel, central=central) if self.request.gradient else 0

    def _extras(self, planner: Planner) -> Extras:
        # A solve for y and an optimiser both need more digits than single precision has.
        precise = self._planned or self.request.y is not None
        single = planner.precision.name == "float32" and self._central and not precise
        residual = self._residual_goal(planner.tolerance) if precise else PROBE_RESIDUAL
        return Extras(max(0, self._matrices(single) - 1), self._matrices(single), residual, 4 if single else 8)

    def _residual_goal(self, tolerance: float) -> float:
        """For y's squared residual. The quadratic form errs by that, but its derivatives by the residual itself."""
        return _PLAN_RESIDUAL if self._planned or self.request.gradient else tolerance / 3000

    def _may_skip(self, error: float) -> float:
        """As `Covariance.may_skip`, with what a gradient and a solve ask for."""
        K, request = self.K, self.request
        error = min(error, _GRADIENT_SKIPPED) if request.gradient else error
        if request.y is not None and K.shift:
            # Leaving out E moves the quadratic form by up to ‖E‖·‖y / noise‖². A value has room for more of that.
            moved = float(np.square(K.merge(request.y)[0] / K.noise).sum()) / K.inverse_norm
            error /= max(1.0, moved if request.gradient else moved / 100)
        return K.may_skip(error)

    def _solving_sampler(self, system: System) -> SolvingSampler:
        """Its budget leaves the products that the differences need, and the one that checks the solve."""
        request, matrices, solves = self.request, self._matrices(self._central), int(self.request.y is not None)
        each, fixed = 2 * matrices + 8, (matrices + 1) * solves
        batch = int(min(BATCH - solves, (request.matvecs_left - fixed) / each))
        probes = self._given.probes or max(batch, FEWEST_PROBES)
        if request.matvecs_left < probes * each + fixed:
            remedy = ", or twice that beside a `method` other than auto"
            raise UnsuitedError(request.budget_too_small(probes * each + fixed, remedy))
        probing = replace(request, budget=request.budget - 2 * matrices * probes - fixed)
        kept = probes if request.options.budget else cost_model.GRADIENT_PROBES
        return SolvingSampler(self.K, probing, self.rng, replace(system, batch=batch), kept)

    def _begin_solve(self, y: Floats) -> SharedSolve:
        right = self._P.apply(self.K.merge(y)[0][:, None])
        # A derivative errs by about the residual times the size of the right-hand side.
        for_gradient = 1e-3 / max(1.0, float(dots(right, right)[0])) if self.request.gradient else math.inf
        return self._solving.begin_solve(right, min(self._goal, for_gradient))


class VecchiaSolver(Solver):
    name = "a preconditioner built from the kernel's entries"
    _neighbourhoods: Neighbourhoods | None = None

    def forecast(self, K: Shifted, request: Request) -> Forecast | None:
        """That of the smallest preconditioner. Only planning can tell the rest, and it compares as it goes."""
        if not (isinstance(K.operator, KernelOperator) and K.operator.semidefinite):
            return None
        return Forecast(merge_repeats(K).kernel_operator.costs(np.float32).vecchia(0, cost_model.WIDTHS[0]))

    def prepare(self, K: Shifted, request: Request) -> Factorization:
        """A plan's kernel, if it has one, orders the points and chooses their neighbours."""
        H, plan = K.operator, request.options.plan
        assert isinstance(H, KernelOperator)
        reference = (plan and plan.kernel) or H.kernel
        ordered = merge_repeats(Shifted(H.with_kernel(reference), K.shift))
        self._neighbourhoods = self._neighbourhoods or Neighbourhoods(ordered.kernel_operator)
        return _Factorization(ordered.at(H.kernel, K.shift), request, self._neighbourhoods, reference)

"""Stochastic Lanczos quadrature for a kernel matrix, under a low-rank plus Vecchia preconditioner.

The low-rank part has random pivots, which do best. A `plan` needs a preconditioner that is smooth in the kernel's
parameters, so there the pivots are the first points of the order.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from app.core import cost_model
from app.core._native.simd import MAX_LANES
from app.core.arrays import Floats, round_up
from app.core.cost_model import BATCH, FEWEST_SIGNS, Extras
from app.core.interface.estimate import Estimate
from app.core.interface.kernel import Kernel
from app.core.interface.options import MAX_STEPS
from app.core.interface.plan import Plan
from app.core.interface.refusals import UnsuitedError
from app.core.interface.result import Diagnostics
from app.core.kernels.parameters import parameters
from app.core.krylov.rademacher import FEWEST_PROBES, RademacherSampler, System, signs
from app.core.krylov.refinement import outcome_of, too_approximate
from app.core.krylov.solving import PROBE_RESIDUAL, SolvingSampler
from app.core.operators.covariance import Covariance, merge_repeats
from app.core.operators.kernel import KernelOperator
from app.core.operators.precision import Precision
from app.core.operators.shifted import Shifted
from app.core.preconditioners.neighbourhoods import Neighbourhoods
from app.core.preconditioners.pivoted import Factor, smooth_factor
from app.core.preconditioners.vecchia import Vecchia
from app.core.request import Outcome, Request, Tolerance
from app.core.runtime.progress import advance, enter
from app.core.runtime.resources import memory, require_memory
from app.core.solvers.base import Factorization, Forecast, Solution, Solver, Traces
from app.core.solvers.probing import Probing
from app.core.solvers.vecchia_accuracy import PLAN_RESIDUAL, accuracy_for
from app.core.solvers.vecchia_bounds import low_rank_bounds, preconditioned
from app.core.solvers.vecchia_gradient import Gradient, products_needed
from app.core.solvers.vecchia_planner import Planner
from app.core.solvers.vecchia_solves import BlockSolve


class _Factorization(Probing):
    K: Covariance

    def __init__(self, K: Covariance, request: Request, neighbourhoods: Neighbourhoods, reference: Kernel) -> None:
        super().__init__(K, request)
        self._neighbourhoods, self._reference, self._planned = neighbourhoods, reference, bool(request.options.plan)
        self._given = request.options.plan or Plan(strategy="vecchia")
        self._parameters = len(parameters(K.kernel_operator.kernel)) if request.gradient else 0
        # A fit rests on its gradient alone, so what unfinished solves leave in that is made smaller.
        self._strictness = 10.0 if request.score_error < 1 else 1.0

    def _attempt(self, tolerance: Tolerance, attempt: int) -> Iterator[Outcome]:
        self._attempts = attempt
        return self._as_planned(tolerance) if self._planned else self._as_cheapest(tolerance)

    def _as_cheapest(self, tolerance: Tolerance) -> Iterator[Outcome]:
        """Sizes that prove far off their forecast are chosen again, once."""
        K, request = self.K, self.request
        # A solve for y needs more digits than single precision has.
        float32 = not self._attempts and request.y is None
        planner = Planner(K, request, tolerance, self._neighbourhoods, self.rng, float32=float32)
        for patient in (request.clock.limited or bool(request.options.budget), True):
            self.sampler, needed = None, 0.0
            if (size := planner.plan(extras := self._extras(planner.tolerance))) is None:
                return
            width = size.width or MAX_LANES * request.needs_solves
            self._reserve(size.rank, width, planner.precision, extras)
            if not width:
                yield low_rank_bounds(K, planner.precision, planner.factor, self.rng)
            else:
                self._prepare(planner.precision, planner.factor.release(size.rank), width, tolerance, size.products)
                yield from self._quadrature(tolerance, math.inf if patient else cost_model.PATIENCE * size.cost)
                if request.options.budget or request.needs_solves or not self.refinement.abandoned:
                    return
                assert self.sampler
                needed = (self.refinement.spent + self.refinement.expected) / self.sampler.system.step_cost
                del self._P, self.refinement
            assert self.outcome is not None
            if self.outcome.settles(tolerance) or too_approximate(self.outcome, tolerance, request.options):
                return
            planner.aim(self.outcome.estimate.value, float32=bool(width))
            planner.correct(size, needed)

    def _as_planned(self, tolerance: Tolerance) -> Iterator[Outcome]:
        K, given, precision = self.K, self._given, self.K.kernel_operator.precision
        rank, width = given.rank, given.neighbours and given.neighbours + 1
        if rank is None or width is None:
            planner = Planner(K, self.request, tolerance, self._neighbourhoods, self.rng, float32=False)
            if (size := planner.plan(self._extras(planner.tolerance))) is None:
                return
            rank, width = size.rank if rank is None else rank, width or size.width or MAX_LANES
            del planner
        # Without noise a pivot is left with no variance, and the preconditioner is not smooth in the shift.
        rank = min(round_up(rank, MAX_LANES), K.n // MAX_LANES * MAX_LANES) if K.shift else 0
        self._reserve(rank, width := round_up(width, MAX_LANES), precision, self._extras(0.0))
        enter("preconditioning")
        factor = smooth_factor(K, precision, self._neighbourhoods.coarse_to_fine[:rank])
        self._prepare(precision, factor, width, tolerance, cost_model.PLANNED_PRODUCTS)
        yield from self._quadrature(tolerance)

    def _prepare(
        self, precision: Precision, factor: Factor, width: int, tolerance: Tolerance, products: float
    ) -> None:
        """The preconditioner, a product that is accurate enough beside it, and the sampler."""
        enter("preconditioning")
        K, request = self.K, self.request
        self._P = P = Vecchia(K, precision, factor.F, self._neighbourhoods, width)
        costs = K.kernel_operator.costs(precision.dtype)
        advance(costs.vecchia(P.rank, width) + costs.gram(P.rank))
        # Only a gradient needs F again.
        self._factor = factor if request.gradient else factor._replace(F=np.empty(0))
        allowed = tolerance(P.logdet) or 0.0
        accuracy = accuracy_for(P, request, allowed, self._attempts)
        self._product = K.kernel_operator.products.cheapest(precision, accuracy, max(products, 4))
        system = preconditioned(P, self._product, self.rng)
        if not (request.needs_solves or self._planned):
            self.sampler = RademacherSampler(K, request, self.rng, system)
            return
        self.sampler = self._solving = self._solving_sampler(system)
        self._goal, self._announced = self._residual_goal(allowed), None
        if request.y is not None:
            if request.gradient and not system.measured:
                # A derivative errs by about the residual times the size of y. A far field leaves more than that
                # anyway.
                self._goal = min(
                    self._goal, 1e-3 / max(1.0, float(np.square(P.apply(K.merge(request.y[:, :1])[0])).sum()))
                )
            self._announced = BlockSolve(P, self._solving, request.y, self._goal)

    def solve(self, y: Floats, guess: Solution | None = None, *, rough: bool = False) -> Solution:
        solve, self._announced = self._announced, None
        if not (solve and solve.y is y):
            solve = BlockSolve(self._P, self._solving, y, self._goal, guess, rough=rough)
        # The probes' solves share the products. Under a budget they wait, since y's matters more.
        if self.request.gradient and not self.request.options.budget:
            self._solving.finish_probes(PROBE_RESIDUAL / self._strictness)
        return solve.finish(self._product)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Wᵀ·w and Wᵀ·M⁻¹·w."""
        w = signs(rng, self.K.n, count).astype(np.float64)
        solved = self._solving.solve(w, PROBE_RESIDUAL * 10)
        u, x = self.K.unmerge_draws(
            [self._P.apply_transposed(each) for each in (w, w if solved is None else solved)], rng
        )
        return u, x

    def traces(self, solution: Solution | None) -> Traces:
        converged = self._solving.finish_probes()
        gradient = Gradient(self._P, self._factor, self._product, self._solving, solution)
        return replace(gradient.traces(), converged=converged)

    @property
    def plan(self) -> Plan | None:
        sizes = {"rank": self._P.rank, "neighbours": self._P.width - 1, "probes": self._solving.probes}
        return Plan(strategy="vecchia", **sizes, seed=self.request.seed, kernel=self._reference)

    def _quadrature(self, tolerance: Tolerance, patience: float = math.inf) -> Iterator[Outcome]:
        P, sampler, rank = self._P, self.sampler, len(self._factor.pivots)
        assert sampler
        diagnostics = Diagnostics(
            method="auto",
            strategy="vecchia",
            reason="" if self._planned else f"Rank {rank} with {P.width - 1} neighbours was the cheapest surveyed.",
            rank=rank,
            neighbours=P.width - 1,
            precision=P.precision.name,
            product=self._product.name,
            spectrum=tuple(P.spectrum().tolist()) if self.request.options.trace else (),
        )
        if self.K.shift:
            # Before the first probe, log det P bounds from above, and the noise alone from below.
            spread = max(0.0, P.logdet - float(np.log(self.K.point_noise).sum()))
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
                if (run := self._solving.newest) and run.steps > 1 and run.residuals.mean() <= PLAN_RESIDUAL:
                    break
            sampler.buy_control()
        yield outcome_of(sampler, sampler.estimate(), diagnostics)

    def _reserve(self, rank: int, width: int, precision: Precision, extras: Extras) -> None:
        needed = self.K.kernel_operator.costs(precision.dtype).peak_bytes(rank, width, extras)
        remedy = (
            f"Send fewer points, or {'a smaller `plan`' if self._planned else 'allow the service more memory'}."
        )
        require_memory(needed, f"A preconditioner for {self.K.n} points", remedy)

    def _extras(self, tolerance: float) -> Extras:
        request = self.request
        if not (request.needs_solves or self._planned):
            return Extras()
        residual = PROBE_RESIDUAL if request.y is None and not self._planned else self._residual_goal(tolerance)
        return Extras(residual, request.gradient, self._parameters, request.score_error)

    def _residual_goal(self, tolerance: float) -> float:
        """For y's squared residual. The quadratic form errs by that, but its derivatives by the residual itself."""
        return PLAN_RESIDUAL / self._strictness if self._planned or self.request.gradient else tolerance / 3000

    def _solving_sampler(self, system: System) -> SolvingSampler:
        """Its budget leaves the products that a gradient needs, and those that check the solves."""
        request, columns = self.request, 0 if self.request.y is None else self.request.y.shape[1]
        later, for_solution = products_needed(self._parameters) if request.gradient else (0, 0)
        each, fixed = later + 8, (for_solution + min(2, columns)) * columns
        batch = int(min(max(BATCH - columns, FEWEST_SIGNS), (request.matvecs_left - fixed) / each))
        probes = self._given.probes or max(batch, FEWEST_PROBES)
        if request.matvecs_left < probes * each + fixed:
            remedy = ", or twice that beside a `method` other than auto"
            raise UnsuitedError(request.budget_too_small(probes * each + fixed, remedy))
        probing = replace(request, budget=request.budget - later * probes - fixed)
        kept = probes if request.options.budget else cost_model.kept_probes(self.K.n, memory())
        return SolvingSampler(self.K, probing, self.rng, replace(system, batch=batch), kept)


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
        ordered = merge_repeats(replace(K, operator=H.with_kernel(reference)))
        self._neighbourhoods = self._neighbourhoods or Neighbourhoods(ordered.kernel_operator)
        return _Factorization(ordered.at(H.kernel, K.shift), request, self._neighbourhoods, reference)

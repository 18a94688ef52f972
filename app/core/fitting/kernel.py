"""A kernel's log-determinant, quadratic form and gradient from one preconditioner and one set of probes."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from app.core import costs
from app.core.arrays import EPS, Floats, round_up
from app.core.auto.forecast import Extras
from app.core.auto.planner import Planner
from app.core.auto.refine import Refinement, outcome_of, with_float64_fallback
from app.core.auto.system import offer_bounds, vecchia_system
from app.core.estimate import Estimate
from app.core.estimators.rademacher import BATCH, FEWEST_PROBES
from app.core.fitting import differences
from app.core.fitting.dense import dense_fit
from app.core.fitting.findings import Findings
from app.core.fitting.held import Held, hold
from app.core.fitting.solving import PROBE_RESIDUAL, SolvingSampler
from app.core.loops.simd import MAX_LANES
from app.core.operators.covariance import merge_repeats
from app.core.operators.kernel import KernelMatrix, KernelOperator
from app.core.options import MAX_STEPS
from app.core.plan import Plan
from app.core.preconditioners.neighbourhoods import Neighbourhoods
from app.core.preconditioners.vecchia import BreakdownError, dots
from app.core.progress import enter
from app.core.refusals import singular
from app.core.resources import require_memory
from app.core.result import Diagnostics
from app.core.run import Outcome, Run

# Under a plan, what changes abruptly between calls (tiles left out, Lanczos steps) is kept this small.
_HELD_SKIPPED, _HELD_RESIDUAL = 1e-2, 1e-6
# What skipped tiles may do to the value where there is a gradient, on which they weigh far more.
_GRADIENT_SKIPPED = 1e-4


class KernelFit:
    def __init__(self, run: Run, operator: KernelOperator, findings: Findings) -> None:
        self._run, self._findings, self._given = run, findings, run.options.plan
        self._reference = (self._given and self._given.kernel) or operator.kernel
        ordered = operator
        if self._reference != operator.kernel:
            ordered = KernelOperator(KernelMatrix(self._reference, operator.points))
            ordered.work = operator.work
        self._geometry = merge_repeats(ordered, run.options.shift)
        self._covariance = self._geometry.at(operator.kernel, run.options.shift)
        self._exact = dense_fit(run, self._covariance, findings)
        self._ceiling = math.inf if self._given else self._exact.price(run)
        both_sides = differences.evaluations(operator.kernel, central=True) if run.options.gradient else 0
        # Whether any budget has room for differences from both sides, beside a fair run of Lanczos.
        probes = max(BATCH, (self._given and self._given.probes) or 0)
        self._central = run.matvecs_left >= probes * (2 * both_sides + 24)
        self._y: Floats | None
        self._y, self._scatter = (None, 0.0) if findings.y is None else self._covariance.merge(findings.y)

    def solve(self) -> Outcome:
        if self._ceiling < costs.NEGLIGIBLE / 4:
            return self._exact.take(self._run, "The matrix is small.")
        try:
            outcome = with_float64_fallback(self._run, self._estimate)
        except BreakdownError:
            if self._given or not self._exact.fits:
                raise singular(self._run.options.shift, "so is the covariance of some nearby points") from None
            outcome = None
        self._run.reserved = 0
        return outcome or self._exact.take(self._run, "Quadrature would take longer, or not reach the tolerance.")

    def _estimate(self, float32: bool) -> Outcome | None:
        run, findings, covariance = self._run, self._findings, self._covariance
        if (held := self._precondition(float32)) is None:
            return None
        system, rank = vecchia_system(run, covariance, held.precision, held.P), held.factor.shape[1]
        diagnostics = Diagnostics(
            method="auto",
            strategy="vecchia",
            reason="As the plan says." if self._given else "This was the cheapest plan surveyed.",
            rank=rank,
            neighbours=held.width - 1,
            precision=held.precision.name,
        )
        offer_bounds(run, covariance, system, diagnostics)
        right = None if self._y is None else held.P.apply(self._y[:, None])
        goal = self._goal(run.tolerance(system.offset) or 0.0)
        if right is not None and run.options.gradient:
            # A derivative errs by about the residual times the size of the right-hand side.
            goal = min(goal, 1e-3 / max(1.0, float(dots(right, right)[0])))
        sampler = SolvingSampler(run, replace(system, batch=self._batch()), right, goal)
        if run.options.budget:
            sampler.most_kept = (self._given and self._given.probes) or sampler.system.batch
        outcome = self._probe(sampler, diagnostics)
        if outcome and run.needs_float64(outcome):
            return outcome
        if outcome is None or (self._ceiling < math.inf and not run.settled(outcome)):
            return None
        run.best = outcome
        sampler.finish_solves(probes=run.options.gradient and not run.options.budget)
        run.reserved -= self._y is not None
        met, a = run.settled(outcome), self._solve(held, sampler)
        findings.solved = sampler.rider_done
        if met and not run.settled(outcome) and not (self._given and self._given.probes):
            # The likelihood's tolerance was a guess until its quadratic form was known.
            outcome = run.best = self._probe(sampler, diagnostics) or outcome
        solved = findings.solved = sampler.finish_solves(probes=run.options.gradient)
        run.reserved = 0
        if self._ceiling < math.inf and not (solved and run.settled(outcome)):
            return None
        sizes = {"rank": rank, "neighbours": held.width - 1, "probes": sampler.probes}
        findings.plan = Plan(strategy="vecchia", **sizes, seed=run.seed, kernel=self._reference)
        if run.options.gradient:
            findings.gradient = differences.gradient(
                held, sampler, a, self._scatter, findings.quadratic, central=self._central
            )
        return outcome

    def _precondition(self, float32: bool) -> Held | None:
        """None where the exact route is the cheaper."""
        run, covariance, given = self._run, self._covariance, self._given or Plan(strategy="vecchia")
        operator = covariance.kernel_operator
        neighbourhoods = Neighbourhoods(self._geometry.kernel_operator)
        rank, width, single = given.rank, given.neighbours and given.neighbours + 1, False
        if rank is None or width is None:
            planner = Planner(run, covariance, neighbourhoods, float32=float32)
            # A solve and an optimiser both need more digits than single precision has.
            single = planner.precision.name == "float32" and self._y is None and not self._given and self._central
            planner.extras = self._extras(planner.tolerance, single=single)
            # The planner prices work in its own precision.
            ceiling = self._ceiling * planner.precision.features.itemsize / (4 if single else 8)
            if (chosen := planner.plan(ceiling)).cost > 0.6 * ceiling:
                return None
            rank, width = chosen.rank if rank is None else rank, width or chosen.width or MAX_LANES
            single = single and planner.precision.name == "float32"
            error = _HELD_SKIPPED if self._given else planner.tolerance / 100
            del planner
        else:
            error = _HELD_SKIPPED
        if run.options.gradient:
            error = min(error, _GRADIENT_SKIPPED)
        if self._y is not None and covariance.shift:
            # Leaving out E moves the quadratic form by up to ‖E‖·‖y / noise‖². A value has room for more of that.
            moved = float(np.square(self._y / covariance.noise).sum()) / covariance.inverse_norm
            error /= max(1.0, moved if run.options.gradient else moved / 100)
        rank, width = (
            min(round_up(rank, MAX_LANES), operator.n // MAX_LANES * MAX_LANES),
            round_up(width, MAX_LANES),
        )
        # Without noise a pivot is left with no variance, and the preconditioner is not smooth in the shift.
        rank = rank if covariance.shift else 0
        # Two preconditioners at a time, and the probes with their solutions.
        needed = operator.n * (4 if single else 8) * (4.0 * rank + 6.0 * width + 600) + 64.0 * rank**2
        require_memory(
            needed, f"A preconditioner for {operator.n} points", "Send fewer points, or a smaller `plan`."
        )
        enter("preconditioning")
        if single:
            with suppress(BreakdownError):
                return hold(
                    covariance,
                    operator.at_precision(np.float32, covariance.may_skip(error)),
                    neighbourhoods,
                    rank,
                    width,
                )
        return hold(
            covariance, operator.at_precision(np.float64, covariance.may_skip(error)), neighbourhoods, rank, width
        )

    def _goal(self, tolerance: float) -> float:
        """For y's squared residual. The quadratic form errs by that, but its derivatives by the residual itself."""
        return _HELD_RESIDUAL if self._given or self._run.options.gradient else tolerance / 3000

    def _extras(self, tolerance: float, *, single: bool) -> Extras:
        residual = self._goal(tolerance) if self._given or self._y is not None else PROBE_RESIDUAL
        if not self._run.options.gradient:
            return Extras(residual=residual)
        matrices = differences.evaluations(self._covariance.kernel_operator.kernel, central=single)
        return Extras(matrices - 1, matrices, residual)

    def _batch(self) -> int:
        """Probes to a product. Under a budget, products are set aside for the differences and the solve's check."""
        run, riders = self._run, int(self._y is not None)
        kernel = self._covariance.kernel_operator.kernel
        extra = differences.evaluations(kernel, central=self._central) if run.options.gradient else 0
        each = 2 * extra + 8
        count = int(min(BATCH - riders, (run.matvecs_left - (extra + 1) * riders) / each))
        probes = (self._given and self._given.probes) or count
        if count < FEWEST_PROBES or run.matvecs_left < probes * each + (extra + 1) * riders:
            least = max(FEWEST_PROBES, probes) * each + (extra + 1) * riders
            raise run.budget_too_small(least, ", or twice that beside a `method` other than auto")
        run.reserved = extra * (2 * probes + riders) + riders
        return count

    def _probe(self, sampler: SolvingSampler, diagnostics: Diagnostics) -> Outcome | None:
        run, probes = self._run, self._given and self._given.probes
        if not probes:
            return Refinement(run, sampler, diagnostics, lambda expected: expected > self._ceiling).finish()

        def enough(estimate: Estimate, _: float) -> bool:
            run.offer(outcome_of(sampler, estimate, diagnostics))
            return sampler.newest is not None and bool(sampler.newest.residuals.mean() <= _HELD_RESIDUAL)

        batches = math.ceil(probes / sampler.system.batch)
        for left, count in zip(
            range(batches, 0, -1), map(len, np.array_split(range(probes), batches)), strict=True
        ):
            steps = min(MAX_STEPS, run.matvecs_left / left / (count + 1) - 1)
            sampler.add(count, range(2, max(2, int(steps)) + 1), enough)
            sampler.buy_control()
        return outcome_of(sampler, sampler.estimate(), diagnostics)

    def _solve(self, held: Held, sampler: SolvingSampler) -> Floats | None:
        """Record the quadratic form, and give a = K⁻¹·y.

        For any a, with r = y − K·a, the form is aᵀ·(y + r) + rᵀ·K⁻¹·r. So only the last term needs a bound.
        """
        covariance, precision = self._covariance, held.precision
        left_over = self._scatter / covariance.shift if self._scatter else 0.0
        if self._y is None or sampler.rider is None:
            self._findings.quadratic = Estimate(left_over, rounding=8 * EPS * left_over)
            return None
        y, a = self._y[:, None], held.P.apply_transposed(sampler.rider.solutions)
        r = y - held.multiply(a)
        form, whitened = float(dots(a, y + r)[0]), held.P.apply(r)
        rest = float(dots(whitened, whitened)[0]) / sampler.spectral_floor()
        if covariance.shift:
            rest = min(rest, float(np.sum(r[:, 0] ** 2 / covariance.noise)))
        squares = np.square(a[:, 0])
        skipped = 1.1 * precision.tiling.skipped * float(squares.sum())
        rounding = 4 * precision.entry_error * float(squares @ (covariance.operator.diagonal + covariance.noise))
        rounding += 8 * EPS * (abs(form) + left_over)
        self._findings.quadratic = Estimate(
            form + left_over, truncation=(skipped, rest + skipped), rounding=rounding
        )
        return a

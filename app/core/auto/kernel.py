"""Kernel matrices: carry out the planner's choice, and fall back when it proves wrong."""

import math

import numpy as np

from app.core import costs
from app.core.arrays import EPS
from app.core.auto.planner import Choice, Planner
from app.core.auto.refine import Refinement, with_float64_fallback
from app.core.auto.system import CHECKED_ROWS, offer_bounds, vecchia_system
from app.core.estimate import Estimate
from app.core.estimators.float32 import RowSample
from app.core.estimators.rademacher import FEWEST_PROBES, RademacherSampler
from app.core.exact.routes import dense_route
from app.core.operators.covariance import Covariance
from app.core.preconditioners.neighbourhoods import Neighbourhoods
from app.core.preconditioners.vecchia import BreakdownError, Vecchia, identity_plus_root
from app.core.progress import enter
from app.core.refusals import singular
from app.core.resources import require_memory
from app.core.result import Diagnostics
from app.core.run import Outcome, Run
from app.core.tall import gram


class KernelAuto:
    def __init__(self, run: Run, covariance: Covariance) -> None:
        self._run, self._covariance, self._operator = run, covariance, covariance.kernel_operator
        self._exact = dense_route(run, covariance)
        self._ceiling = self._exact.price(run)

    def solve(self) -> Outcome:
        if self._ceiling < costs.NEGLIGIBLE:
            return self._exact.take(self._run, "The matrix is small.")
        try:
            outcome = with_float64_fallback(self._run, self._estimate)
        except BreakdownError:
            if not self._exact.fits:
                raise singular(self._run.options.shift, "so is the covariance of some nearby points") from None
            return self._exact.take(self._run, "The matrix is too near singular to precondition.")
        if outcome and (self._run.settled(outcome) or self._ceiling == math.inf):
            return outcome
        return self._exact.take(self._run, "At this tolerance quadrature would take longer.")

    def _estimate(self, float32: bool) -> Outcome | None:
        """None where the exact route is the cheaper. A plan far off its forecast is made again, once."""
        run = self._run
        neighbourhoods = run.once("neighbourhoods", lambda: Neighbourhoods(self._operator))
        planner = Planner(run, self._covariance, neighbourhoods, float32=float32)
        for last_try in (False, True):
            plan = planner.plan(self._ceiling)
            if plan.cost > 0.6 * self._ceiling:
                return None
            require_memory(
                planner.bytes(plan.rank, plan.width) + 1200.0 * self._operator.n,
                f"A preconditioner for {self._operator.n} points",
                "Send fewer points, or allow the service more memory.",
            )
            if not plan.width:
                outcome, overrun = self._bracket(planner), 1.0
            else:
                only_try = last_try or run.options.time_limit or run.options.budget
                patience = self._ceiling if only_try else min(self._ceiling, 4 * plan.cost)
                outcome, overrun = self._quadrature(planner, plan, patience)
            if run.settled(outcome) or not overrun or run.needs_float64(outcome):
                break
            planner.correction = overrun
            planner.aim(outcome.estimate.value, float32=bool(plan.width))
        return outcome

    def _bracket(self, planner: Planner) -> Outcome:
        """With a nearly complete factor no product is needed: F·Fᵀ ⪯ H bounds below, Hadamard above."""
        covariance, factor, precision = self._covariance, planner.factor, planner.precision
        noise, F = covariance.noise, factor.F
        F /= np.sqrt(noise).astype(F.dtype)[:, None]
        lower = covariance.offset + float(np.log(noise).sum())
        lower += 2 * float(np.log(identity_plus_root(gram(F)).diagonal()).sum())
        half = planner.bracket_width() / 2
        if precision.name == "float32":
            # Rounding in the pivots' columns is magnified in the residual, by an amount that only a check can tell.
            sample = RowSample.drawn(covariance.sensitivities, CHECKED_ROWS, self._run.rng)
            found, exact = np.maximum(factor.residual[sample.rows], 0), factor.exact_residual(sample.rows)
            rounding = sample.at_most((exact - found) / (noise[sample.rows] + found))
            rounding += precision.formula.arithmetic_error(np.float32) * covariance.sensitivity
        else:
            rounding = 2 * precision.entry_error * covariance.sensitivity
        diagnostics = Diagnostics(
            method="auto",
            strategy="pivoted",
            reason="The kernel has so low a rank that bounds from both sides meet the tolerance, with no product.",
            rank=factor.rank,
            precision=precision.name,
            preconditioner_logdet=lower,
        )
        estimate = Estimate(lower + half, truncation=(half, half), rounding=rounding + 8 * EPS * abs(lower))
        return self._run.offer(Outcome(estimate, diagnostics))

    def _quadrature(self, planner: Planner, plan: Choice, patience: float) -> tuple[Outcome, float]:
        """The outcome; and, if it was abandoned, by what factor the forecast was off."""
        run, operator, precision = self._run, self._operator, planner.precision
        rank, noise = min(plan.rank, planner.factor.rank), self._covariance.noise
        enter("preconditioning")
        P = Vecchia(
            operator, precision, noise, planner.factor.release(plan.rank), planner.neighbourhoods, plan.width
        )
        diagnostics = Diagnostics(
            method="auto",
            strategy="vecchia",
            reason=f"Rank {rank} with {plan.width - 1} neighbours was the cheapest plan surveyed: forecast to take "
            f"{plan.products:.0f} block products and {plan.cost / self._exact.cost:.2g} of a factorisation.",
            rank=rank,
            neighbours=plan.width - 1,
            precision=precision.name,
        )
        system = vecchia_system(run, self._covariance, precision, P)
        offer_bounds(run, self._covariance, system, diagnostics)
        refinement = Refinement(
            run, RademacherSampler(run, system), diagnostics, lambda expected: expected > patience
        )
        outcome = refinement.finish()
        if outcome is None:
            raise run.budget_too_small(2 * FEWEST_PROBES)
        overrun = (refinement.spent + refinement.expected) / (plan.products * system.step_cost)
        return outcome, max(1.0, overrun) if refinement.abandoned and not run.options.budget else 0.0

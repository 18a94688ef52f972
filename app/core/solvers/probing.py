"""What the solvers with Rademacher probes share: log det K = log det P + trace log M, for M = W·K·Wᵀ ≈ I."""

import itertools
import math
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from app.core import cost_model
from app.core.arrays import Floats, eps_of
from app.core.cost_model import BATCH
from app.core.interface.refusals import UnsuitedError, singular
from app.core.interface.result import Diagnostics
from app.core.krylov.rademacher import FEWEST_PROBES, RademacherSampler, System, signs
from app.core.krylov.refinement import Refinement, too_approximate
from app.core.krylov.solving import SolvingSampler
from app.core.krylov.traces import deflated_traces, solved_trace
from app.core.operators.shifted import Shifted
from app.core.preconditioners.vecchia import BreakdownError
from app.core.request import Outcome, Request, Tolerance
from app.core.runtime.clock import OutOfTimeError
from app.core.runtime.resources import memory
from app.core.solvers.base import Factorization, Solution, Traces

#: For each row of K: the bytes of a probe whose solution is kept.
KEPT_PROBE_BYTES = 48
# Probes that happen to miss the few eigenvalues that carry a trace understate both it and its error. Where the
# budget or the time allows no deflation, the error is raised by this; without, 2% of such runs were beyond three of
# them.
_UNDEFLATED = 1.5


class Probing(Factorization):
    def __init__(self, K: Shifted, request: Request) -> None:
        super().__init__(K, request)
        self.rng = request.new_rng()
        self.sampler: RademacherSampler | None = None
        self.outcome: Outcome | None = None

    @abstractmethod
    def _attempt(self, tolerance: Tolerance, attempt: int) -> Iterator[Outcome]:
        """Build the preconditioner, set `sampler`, and probe. Only attempt 0 may use float32."""

    def refine(self, tolerance: Tolerance) -> Iterator[Outcome]:
        """The work is done again, more precisely, if float32 or a far field breaks down or proves too coarse."""
        if self.sampler and self.outcome:
            yield from self._probe(self.sampler, self.outcome.diagnostics, tolerance)
            return
        for attempt in itertools.count():
            self.sampler = self.outcome = None
            try:
                for outcome in self._attempt(tolerance, attempt):
                    self.outcome = outcome
                    yield outcome
            except BreakdownError:
                if attempt and not (self.sampler and self.sampler.system.measured):
                    break
                continue
            if not (self.outcome and too_approximate(self.outcome, tolerance, self.request.options)):
                return
        raise UnsuitedError(singular(self.K.shift, "so is the covariance of some nearby points"))

    def _probe(
        self, sampler: RademacherSampler, diagnostics: Diagnostics, tolerance: Tolerance, patience: float = math.inf
    ) -> Iterator[Outcome]:
        if not sampler.probes and sampler.request.matvecs_left < 2 * FEWEST_PROBES:
            raise UnsuitedError(self.request.budget_too_small(self.request.matvecs + 2 * FEWEST_PROBES))
        self.refinement = Refinement(sampler, diagnostics, tolerance, patience)
        yield from self.refinement


class ScaledProbing(Probing):
    """For W = G·D^(−1/2), with D the diagonal of K and G sparse."""

    @abstractmethod
    def _precondition(self, tolerance: Tolerance, *, float32: bool) -> tuple[System, Any, Diagnostics]:
        """M, Gᵀ, and what the diagnostics say of them."""

    def _attempt(self, tolerance: Tolerance, attempt: int) -> Iterator[Outcome]:
        system, self._G_t, diagnostics = self._precondition(tolerance, float32=not attempt)
        if self.request.gradient:
            kept = min(cost_model.GRADIENT_PROBES, memory() // (4 * KEPT_PROBE_BYTES * self.K.n * BATCH) * BATCH)
            self.sampler = SolvingSampler(self.K, self.request, self.rng, system, max(kept, BATCH))
        else:
            self.sampler = RademacherSampler(self.K, self.request, self.rng, system)
        yield from self._probe(self.sampler, diagnostics, tolerance)

    def traces(self, solution: Solution | None) -> Traces:
        """trace(K⁻¹·A) = trace(M⁻¹·W·A·Wᵀ) for I and each term A; trace(W·A·Wᵀ) is known."""
        sampler, least = self.sampler, float(self.K.diagonal.min())
        assert isinstance(sampler, SolvingSampler)
        # Small eigenvalues weigh more here than for a kernel, and converge more slowly.
        converged = sampler.finish_probes(residual=1e-3)
        # Scaling by the least diagonal entry avoids overflow.
        root = scipy.sparse.diags_array(np.sqrt(least / self.K.diagonal)) @ self._G_t
        w, solved = (block.astype(np.float64, copy=False) for block in sampler.solved())
        # Relative errors ε in the entries move an eigenvalue λ of the scaled matrix by about ε, and so 1/λ by the
        # share ε/λ. The Rayleigh quotient of the solutions gives the λ that carry the trace.
        error = eps_of(sampler.system.dtype) + self.K.operator.entry_error
        share = 2 * error * float(np.linalg.norm(self._G_t @ solved) ** 2 / np.vdot(solved, w))

        images = [root, *(A @ root for A, _ in self.K.operator.terms)]
        directions = [(partial(_sandwich, root, image), float((root * image).sum())) for image in images]
        traces = [
            solved_trace(w, solved, S(w), np.full(w.shape[1], mean), sampler.residual) for S, mean in directions
        ]
        spread = traces[0].std_error > cost_model.WORTH_DEFLATING * traces[0].value
        if spread:
            traces = [replace(each, std_error=_UNDEFLATED * each.std_error) for each in traces]
        if converged and spread and not self.request.clock.late:
            fresh = signs(self.rng, self.K.n, BATCH).astype(np.float64)
            with suppress(OutOfTimeError):
                deflated = deflated_traces(solved[:, :BATCH], fresh, sampler.solve, directions)
                traces = deflated or traces
        in_shift, *in_weights = (each.derivative(0.0, share * abs(each.value)).times(1 / least) for each in traces)
        return Traces(in_shift, converged=converged, weights=tuple(in_weights))


def _sandwich(left: Any, right: Any, block: Floats) -> Floats:
    image: Floats = left.T @ (right @ block)
    return image

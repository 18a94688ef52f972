"""Log-det-ective, to be read beside section 4 of the paper. Equations and lines have its numbers.

Cortinovis and Toni, "Detecting when one probe vector is enough for preconditioned log-determinant approximation",
arXiv 2601.05778. With A = H / shift, the Nyström approximation Â of (1.3), P = Â + I and
M = P^(−1/2)·(A + I)·P^(−1/2),

    trace log(A + I) = trace log P + trace log M = t₁ + t₂.                                                    (1.2)

t₁ is exact, and t₂ is the mean of wᵀ·log(M)·w over N Gaussian probes w, each by m Lanczos steps. There are ℓ + m
products to spend, on the rank of Â or on probes. The result here is log det(H + shift·I), so it adds n·log(shift).
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.linalg

from app.core import cost_model
from app.core.interface.estimate import pool
from app.core.interface.options import DEFAULT_RANK, DEFAULT_STEPS, MAX_STEPS
from app.core.interface.result import Diagnostics, LeaveOneOut, Notice, Strategy, Switch
from app.core.krylov.gaussian import GaussianSampler
from app.core.operators.shifted import Shifted
from app.core.preconditioners.nystrom import Sketch
from app.core.request import Outcome, Request, Tolerance
from app.core.runtime.parallel import spans
from app.core.runtime.progress import expect
from app.core.solvers.base import Factorization

_INDEFINITE = Notice(
    "indefinite",
    "H has negative eigenvalues, so the preconditioner helps less. Send `rtol` to use the method auto.",
)


def leave_one_out(sketch: Sketch, rank: int) -> float:
    """err_F(A, rank) ≈ ‖A − Â‖_F for the first `rank` columns of Ω, by (4.1), with no new product.

    Without column i the residual on ω_i is Y·G⁻¹e_i / (G⁻¹)_ii, and Y·G⁻¹ = B·L⁻¹ (Epperly and Tropp, 2024).
    """
    if not sketch.norm:
        return 0.0
    inverse = scipy.linalg.solve_triangular(sketch.L[:rank, :rank], np.eye(rank), lower=True)
    lengths = np.linalg.norm(inverse, axis=0)
    inverse /= lengths
    squares = np.einsum("ij,ij->j", inverse, sketch.gram[:rank, :rank] @ inverse) / lengths**2
    return math.sqrt(max(float(squares.mean()), 0.0))


class Detective(Factorization):
    """Algorithm 4.1, and the strategies of section 3 that it chooses between. `sketch` may have columns already."""

    def __init__(self, K: Shifted, request: Request, sketch: Sketch) -> None:
        super().__init__(K, request)
        self.sketch, self.rng, self.m = sketch, request.new_rng(), request.options.lanczos_steps or DEFAULT_STEPS
        self.detects = request.method in ("log-det-ective", "auto")
        self.diagnostics = Diagnostics(method=request.method, strategy="slq", reason="", matvecs=sketch.rank)
        #: A sampler for each rank that was probed, and the weight of one of its probes.
        self.stages: list[tuple[GaussianSampler, float]] = []

    def refine(self, tolerance: Tolerance) -> Iterator[Outcome]:
        left = self.request.matvecs_left + self.sketch.rank
        yield from self.spend(int(left) - self.m if left < math.inf else DEFAULT_RANK, tolerance)

    def spend(self, ell: int, tolerance: Tolerance) -> Iterator[Outcome]:
        """ℓ + m products in all."""
        blocks = (ell - self.sketch.rank) / cost_model.BATCH + self.m
        expect(cost_model.OPTIMISM * blocks * self.K.operator.product_seconds + cost_model.sketch(self.K.n, ell))
        N = self._detect(ell) if self.detects else self._split(ell)
        yield from self.quadrature(N, tolerance)  # lines 7 and 8, or 10 and 12

    def _detect(self, ell: int) -> int:
        """Algorithm 4.1, up to the choice of the number of probes N."""
        beta, m = self.request.options.beta or 0.75, self.m  # section 4.2
        self._require(ell, math.ceil(beta**-2 - 1e-9))
        small, large = _floor(beta**2 * ell), _floor(beta * ell)
        self._grow(large)  # lines 1 and 2
        if self.sketch.rank < large:  # only under a time limit
            small, large = max(1, _floor(beta * self.sketch.rank)), self.sketch.rank
        err_small, err_large = leave_one_out(self.sketch, small), leave_one_out(self.sketch, large)  # line 3
        switch = Switch(left=m / ((1 - beta) * beta * ell + m) * err_small**2, right=err_large**2)  # (4.4)
        errors = LeaveOneOut(small, err_small), LeaveOneOut(large, err_large)
        self.diagnostics = replace(self.diagnostics, leave_one_out=errors, switch=switch)
        falls = f"From rank {small} to {large} the sketch's error falls"
        if switch.left >= switch.right:  # line 4
            self._grow(ell)  # lines 5 and 6; section 4.4
            self.record("one-sample", f"{falls} fast enough that rank is the better buy.")
            return 1
        self.record("mixed", f"{falls} too slowly for more rank to pay.")
        return self._probes_left(ell)  # line 11

    def _split(self, ell: int) -> int:
        """The strategy (α-rank), of which (one-sample) is α = 1 and (SLQ) is α = 0. Gives N."""
        method, alpha = self.request.method, self.request.options.alpha
        assert method in ("one-sample", "mixed", "slq")
        self._require(ell, 0)
        self._grow(_floor({"one-sample": 1, "mixed": 0.5 if alpha is None else alpha, "slq": 0}[method] * ell))
        self.record(method, "")
        return 1 if method == "one-sample" else self._probes_left(ell)

    def quadrature(self, N: int, tolerance: Tolerance) -> Iterator[Outcome]:
        """t₁ + t₂ from N more probes.

        The paper takes m Lanczos steps. So does this, if m was given or fixed by a budget. Otherwise it goes on
        until the truncation error is small beside the tolerance, or else beside the sampling error.
        """
        options, sampler = self.request.options, self._sampler()
        fixed = options.lanczos_steps or (options.budget and not options.has_tolerance)
        for batch in spans(N, max(1, min(64, 2**24 // self.K.n))):
            size = batch.stop - batch.start
            steps = range(self.m, 1 + int(min(self.m if fixed else MAX_STEPS, self.request.matvecs_left / size)))
            for truncation in sampler.add(size, steps) if steps else ():
                yield self.outcome()
                own = sampler.estimate()
                if (allowed := tolerance(own.value)) is None:
                    goal = own.std_error * math.sqrt(sampler.probes / N) / 2 + own.rounding
                else:
                    goal = max(allowed / 4, own.rounding)
                if truncation <= goal and sampler.batches[-1].steps in steps:
                    break

    def outcome(self) -> Outcome:
        stages = [(sampler, sampler.probes * weight) for sampler, weight in self.stages if sampler.probes]
        last = stages[-1][0]
        diagnostics = replace(
            self.diagnostics,
            rank=last.rank,
            probes=sum(sampler.probes for sampler, _ in stages),
            lanczos_steps=last.steps,
            product=self.K.operator.product_name,
            preconditioner_logdet=last.offset,
            spectrum=tuple(last.eigenvalues.tolist()) if self.request.options.trace else (),
        )
        estimate = pool([sampler.estimate() for sampler, _ in stages], [weight for _, weight in stages])
        return Outcome(estimate, diagnostics, () if last.floor or self.K.operator.semidefinite else (_INDEFINITE,))

    def record(self, strategy: Strategy, reason: str) -> None:
        self.diagnostics = replace(self.diagnostics, strategy=strategy, reason=reason)

    def _sampler(self) -> GaussianSampler:
        """That of the sketch's present rank."""
        rank = self.sketch.rank
        if not self.stages or self.stages[-1][0].rank != rank:
            if self.stages:
                self.stages[-1][0].retire()
            # The variance of a probe is about 2‖A − Â‖²_F by (4.3), and the sketch knows that without any probe.
            error = leave_one_out(self.sketch, rank) if rank and self.request.options.has_tolerance else 1.0
            self.stages.append(
                (GaussianSampler(self.K, self.request, self.rng, self.sketch), max(error, 1e-100) ** -2)
            )
        return self.stages[-1][0]

    def _grow(self, rank: int) -> None:
        self.sketch.grow(rank, self.rng, self.request.clock)

    def _probes_left(self, ell: int) -> int:
        return max(1, (ell + self.m - self.sketch.rank) // self.m)

    def _require(self, ell: int, least: int) -> None:
        if ell < least:
            remedy = f", or fewer than {self.m} `lanczos_steps`"
            raise self.request.budget_too_small(self.request.matvecs + least + self.m, remedy)


def _floor(value: float) -> int:
    """⌊value⌋ as on paper: 0.29·100 is 29, whatever binary rounding makes of it."""
    return math.floor(value + 1e-9)

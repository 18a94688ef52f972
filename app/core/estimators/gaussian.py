"""The paper's probes: Gaussian vectors on M = P^(−1/2)·(A + I)·P^(−1/2), with an error bar even for one."""

import math

import numpy as np

from app.core.arrays import EPS, Floats
from app.core.estimate import Estimate
from app.core.estimators.sampler import Sampler
from app.core.estimators.sampling_error import sampling_error
from app.core.lanczos import Lanczos
from app.core.preconditioners.nystrom import Sketch, check_resolution
from app.core.run import Run


class GaussianSampler(Sampler):
    def __init__(self, run: Run, sketch: Sketch) -> None:
        operator, shift = run.operator, run.options.shift
        root = sketch.preconditioner()

        def product(block: Floats) -> Floats:
            block = root.apply(block)
            return root.apply(operator.multiply(block) / shift + block)

        # M ⪰ (1 − ν)·I when H is semidefinite; the rest of the margin is for rounding in P.
        bounded = operator.semidefinite is not False and not sketch.indefinite
        floor = max(0.0, 0.99 - 10 * sketch.nu) if bounded else 0.0
        super().__init__(run, product, operator.n * math.log(shift) + root.logdet, floor)
        self.rank, self.shows_steps = sketch.rank, run.options.trace

    def estimate(self) -> Estimate:
        mean, (nodes, weights) = float(self.gathered("upper").mean()), self.spectrum
        # The rule gives the variance 2‖log M‖²_F without a second probe.
        error = sampling_error(np.log(nodes), weights, self.probes, self.run.options.confidence, None)
        std_error, below, above = map(float, error)
        if self.floor and mean > 0:
            # log M ⪰ 0, so its trace is not negative.
            below = min(below, mean)
        rounding = rounding_bound(self.run, self.run.options.shift * min(1.0, self.smallest), self.offset)
        return Estimate(self.offset + mean, std_error, (below, above), (self.truncation, 0.0), rounding)

    def _start(self, count: int) -> Lanczos:
        lanczos = Lanczos(self.product, self.run.rng.standard_normal((self.run.operator.n, count)))
        lanczos.step()
        if not self.rank:
            # Without a preconditioner M = A + I, and ‖M·w‖ estimates the norm that a sketch would have shown.
            squares = lanczos.squared_norms * (lanczos.alphas[0] ** 2 + lanczos.betas[0] ** 2)
            check_resolution(self.run, math.sqrt(squares.mean()))
        return lanczos


def rounding_bound(run: Run, smallest: float, value: float) -> float:
    """|trace(K⁻¹·E)| for the entries' errors E, given K's smallest eigenvalue; and the rounding of the sums."""
    operator = run.operator
    trace = float(np.sum((np.abs(operator.diagonal) + run.options.shift) / smallest))
    return 2 * operator.entry_error * trace + 8 * EPS * abs(value)

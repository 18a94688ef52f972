"""The paper's probes: Gaussian vectors on M = P^(−1/2)·(A + I)·P^(−1/2), with an error bar even for one."""

import math

import numpy as np

from app.core.arrays import EPS, Floats
from app.core.interface.estimate import Estimate
from app.core.krylov.lanczos import Lanczos
from app.core.krylov.sampler import Sampler
from app.core.krylov.sampling_error import sampling_error
from app.core.operators.shifted import Shifted
from app.core.preconditioners.nystrom import Sketch, check_resolution
from app.core.request import Request


class GaussianSampler(Sampler):
    def __init__(self, K: Shifted, request: Request, rng: np.random.Generator, sketch: Sketch) -> None:
        operator, shift = K.operator, K.shift
        root = sketch.preconditioner()

        def product(block: Floats) -> Floats:
            block = root.apply(block)
            return root.apply(operator.multiply(block) / shift + block)

        # M ⪰ (1 − ν)·I when H is semidefinite; the rest of the margin is for rounding in P.
        bounded = operator.semidefinite is not False and not sketch.indefinite
        floor = max(0.0, 0.99 - 10 * sketch.nu) if bounded else 0.0
        super().__init__(K, request, rng, product, operator.n * math.log(shift) + K.offset + root.logdet, floor)
        self.rank, self.eigenvalues, self.shows_steps = sketch.rank, root.eigenvalues, request.options.trace
        self._excess = sketch.rank * sketch.nu

    def estimate(self) -> Estimate:
        mean, (nodes, weights) = float(self.gathered("upper").mean()), self.spectrum
        # The rule gives the variance 2‖log M‖²_F without a second probe.
        error = sampling_error(np.log(nodes), weights, self.probes, self.request.options.confidence, None)
        std_error, below, above = map(float, error)
        if self.floor and mean > 0:
            # P lies under A + I, but for ν in each of its own directions. So the trace is hardly negative.
            below = min(below, mean + self._excess)
        rounding = rounding_bound(self.K, self.K.shift * min(1.0, self.smallest), self.offset)
        return Estimate(self.offset + mean, std_error, (below, above), (self.truncation, 0.0), rounding)

    def _start(self, count: int) -> Lanczos:
        lanczos = Lanczos(self.product, self.rng.standard_normal((self.K.n, count)))
        lanczos.step()
        if not self.rank:
            # Without a preconditioner M = A + I, and ‖M·w‖ estimates the norm that a sketch would have shown.
            squares = lanczos.squared_norms * (lanczos.alphas[0] ** 2 + lanczos.betas[0] ** 2)
            check_resolution(self.K, math.sqrt(squares.mean()))
        return lanczos


def rounding_bound(K: Shifted, smallest: float, value: float) -> float:
    """|trace(K⁻¹·E)| for the entries' errors E, given K's smallest eigenvalue; and the rounding of the sums."""
    operator = K.operator
    trace = float(np.sum((np.abs(operator.diagonal) + K.shift) / smallest))
    far_field = 1.1 * math.sqrt(K.n) * operator.product_error / smallest
    return 2 * operator.entry_error * trace + far_field + 8 * EPS * abs(value)

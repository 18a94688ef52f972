"""Rademacher probes (Hutchinson, 1990) with a control variate, for preconditioners built from entries."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import DTypeLike

from app.core.arrays import EPS, Floats, Integers
from app.core.cost_model import BATCH, FEWEST_SIGNS
from app.core.interface.estimate import Estimate
from app.core.krylov.lanczos import Lanczos, Product
from app.core.krylov.product_error import ProductError
from app.core.krylov.quadrature import Quadrature, Rule
from app.core.krylov.sampler import Sampler
from app.core.krylov.sampling_error import Sample, expected_at_most, sampling_error
from app.core.operators.shifted import Shifted
from app.core.preconditioners.vecchia import BreakdownError
from app.core.request import Request
from app.errors import InputError

FEWEST_PROBES = 4


@dataclass(frozen=True, kw_only=True)
class System:
    """A preconditioned matrix M, with log det(H + shift·I) = offset + trace log M."""

    dtype: DTypeLike
    product: Product
    offset: float
    #: Draws independent unbiased estimates of trace(M − I), a product each. None where that trace is 0.
    excess: Callable[[int], Floats] | None = None
    #: False where not even that can be had, so that there is no control variate.
    known_trace: bool = True
    #: The rounding error if M were I, and a bound on it for any M. Both leave out what `measured` counts.
    rounding: float
    rounding_at_most: float = np.inf
    measured: ProductError | None = None
    #: A bound on the effect of entries that products leave out.
    skipped: float = 0.0
    #: Whether M is known to be positive definite. If not, Lanczos has to show it.
    definite: bool
    #: A lower bound on M's spectrum, or 0; and upper bounds on vᵀ·M⁻¹·v for the columns v of a block.
    floor: float = 0.0
    inverse_forms: Callable[[Floats], Floats] | None = None
    #: Probes that a product handles at the price of one, and that price.
    batch: int = BATCH
    step_cost: float

    @property
    def precision(self) -> Literal["float32", "float64"]:
        return "float32" if self.dtype == np.float32 else "float64"


class RademacherSampler(Sampler):
    def __init__(self, K: Shifted, request: Request, rng: np.random.Generator, system: System) -> None:
        super().__init__(K, request, rng, system.product, system.offset, system.floor)
        self.system = system
        # For each batch, wᵀ·(M − I)·w less the estimates of its mean; and those estimates.
        self._controls: list[Floats] = []
        self._excesses: list[Floats] = []
        # wᵀ·(M − I)·w for the newest batch, which its first Lanczos step gave.
        self._forms = np.empty(0)
        # M⁻¹·w for the first batch, in terms of its Lanczos blocks.
        self._coefficients = np.empty(0)
        #: The part of the last estimate's rounding that is due to float32 or a far field.
        self.avoidable = 0.0

    @property
    def controlled(self) -> bool:
        return len(self._controls) == len(self.batches)

    def buy_control(self) -> None:
        """Centre the newest batch's control variate, where that takes a product."""
        missing, count = len(self._controls) == len(self.batches) - 1, len(self._forms)
        if self.system.excess and missing and self.request.matvecs_left >= count:
            self._excesses.append(self.system.excess(count))
            self._controls.append(self._forms - self._excesses[-1])

    def estimate(self) -> Estimate:
        """The value is that of Gauss quadrature, and the interval reaches down over the whole bracket."""
        system, values, confidence = self.system, self.gathered("upper"), self.request.options.confidence
        spectrum = self.spectrum
        noise = float(np.concatenate(self._excesses).var(ddof=1)) if self._excesses else 0.0
        slope = _best_slope(spectrum, noise) if self.controlled else 0.0
        if self.controlled:
            values = values - slope * np.concatenate(self._controls)
        left = np.log(spectrum.nodes) - slope * (spectrum.nodes - 1)
        left -= np.average(left, weights=spectrum.weights)
        sample = Sample(float(values.var(ddof=1)), len(values) - 1)
        error = sampling_error(left, spectrum.weights, len(values), confidence, sample, slope**2 * noise)
        std_error, below, above = map(float, error)
        truncation = (self.truncation + system.skipped, system.skipped)
        value = self.offset + float(values.mean())
        return Estimate(value, std_error, (below, above), truncation, self._rounding(slope))

    def _rounding(self, slope: float) -> float:
        """It also sets `avoidable`."""
        system = self.system
        magnified = max(1.0, float(self.gathered("inverse").mean()) / self.K.n)
        measured = system.measured.effect(self._coefficients, slope, magnified) if system.measured else 0.0
        entries = min(system.rounding * magnified, system.rounding_at_most)
        entries *= self.K.storage_factor(1 / self.smallest)
        self.avoidable = measured + (entries if system.precision == "float32" else 0.0)
        return entries + measured + 8 * EPS * abs(self.offset)

    def _start(self, count: int) -> Lanczos:
        n = self.K.n
        if self.system.measured:
            self.system.measured.recording = 0 if self.batches else count
        if self.probes + count >= FEWEST_SIGNS:
            probes = signs(self.rng, n, count)
        else:
            # So few vectors of signs could all miss an eigenvector. Points on the sphere of the same radius cannot.
            probes = self.rng.standard_normal((n, count))
            probes *= np.sqrt(n) / np.linalg.norm(probes, axis=0)
        lanczos = self._lanczos(probes.astype(self.system.dtype))
        lanczos.step()
        self._forms = n * (lanczos.alphas[0] - 1)
        if self.system.excess is None and self.system.known_trace:
            self._controls.append(self._forms)
        return lanczos

    def _lanczos(self, probes: Floats) -> Lanczos:
        return Lanczos(self.product, probes, smoothing=self.system.inverse_forms is not None)

    def _integrate(self, lanczos: Lanczos) -> Quadrature:
        if self.system.measured and self.system.measured.recording:
            self._coefficients = lanczos.solution_coefficients()
        try:
            return super()._integrate(lanczos)
        except InputError:
            # Approximate products prove nothing about K.
            if self.system.measured:
                raise BreakdownError from None
            raise

    def _width(self, gaps: Floats) -> float:
        return float(expected_at_most(gaps, self.request.options.confidence))

    def _inverse_forms(self, lanczos: Lanczos) -> Floats | None:
        if self.system.inverse_forms is None or lanczos.smoothed is None:
            return None
        return self.system.inverse_forms(lanczos.smoothed)


def signs(rng: np.random.Generator, rows: int, columns: int) -> Integers:
    size = rows * columns
    bits = np.unpackbits(rng.integers(256, size=-(-size // 8), dtype=np.uint8), count=size)
    return (2 * bits.view(np.int8) - 1).reshape(rows, columns)


def _best_slope(spectrum: Rule, noise: float) -> float:
    """The s that gives wᵀ·(log M − s·M)·w the least variance, where trace M is known to the variance `noise`.

    A fit to the spectrum is steadier than one to the few probes.
    """
    nodes, weights = spectrum
    mean = float(np.average(nodes, weights=weights))
    # A spread that is no more than rounding leaves the slope of the logarithm itself.
    least = float(weights.sum()) * (1e-6 * mean) ** 2
    covariance = float((weights * (nodes - mean)) @ np.log(nodes / mean)) + least / mean
    return covariance / (float(weights @ np.square(nodes - mean)) + least + noise / 2)

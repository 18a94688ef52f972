"""What each kind of work costs, and every constant that steers a choice.

Without a time limit, choices rest on counted work and not on the clock, so a seed fixes them. The unit is about one
second on two AVX-512 cores. Only the ratios matter, except against a time limit. No interval depends on anything
here.

`python -m benchmarks.cost_model` times each cost against its formula, and halves and doubles each constant.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

# The selector.
#: An exact solver that takes less than this is chosen at once: planning an estimate would cost as much.
NEGLIGIBLE = 0.05
#: An exact solver is chosen up to this many times an estimator's forecast: an optimistic one, and a likely one.
EXACT_PREFERENCE, LIKELY_PREFERENCE = 4.0, 1.15
#: A step of a sparse matrix's analysis is taken, whatever was guessed, if it costs this share of an estimate.
CHEAP_ANALYSIS = 0.08
#: Up to this many rows a sparse matrix is factorised as a dense one sooner than it is analysed.
SMALL_SPARSE = 200
#: The share of a time limit that an exact solver's forecast may fill.
EXACT_SHARE = 0.5
#: The default method advises a tolerance where its interval is wider than this share of its value.
WIDE_INTERVAL = 0.02
#: What accuracy that was not asked for may cost: an exact likelihood; every ρ exact; every ρ to eight digits.
EXACT_LIKELIHOOD, EXACT_SPATIAL, PRECISE_SPATIAL = 1.0, 3.0, 20.0

# Sparse factorisations.
#: On one core: the seconds for a front, for a flop, for a number of its panel and for one of its update.
FRONT_RATES = 2e-7, 1 / 36e9, 2e-9, 1e-9
#: A front that takes longer than this is shared among the threads.
LARGE_FRONT = 4e-3
#: The share of minimum degree's flops that nested dissection leaves, where it is tried.
DISSECTED_SHARE = 0.4
#: Selected inversion takes this many times as long as the factorisation.
INVERSION = 2.0

#: An estimator tends to take this many times its plan. Only the forecast of the wait allows for that.
OPTIMISM = 1.5

# Fits.
#: The time of a factorisation up to which a fit, which takes a dozen gradients, is exact.
EXACT_FIT = 0.15
#: The points on which starts are compared, and how many times larger each later subset is than the one before.
FIRST_SUBSET, SUBSET_RATIO = 400, 8
#: The likelihoods that are expected on each subset.
FIT_EVALUATIONS = 4
#: Up to this many points, a fit looks for another maximum beside its own, and carries along those that lose by far.
SMALL_FIT = 5000
#: The standard error that probes may leave in an estimate, as a share of its statistical one. Three of them, and
#: the last step, then stay under a third. Past this many points it is only held to what convergence needs.
SCORE_ERROR, PRECISE_FIT, LARGE_SCORE_ERROR = 0.075, 200_000, 0.15

# Shares of a time limit after which the planner stops, and after which no preconditioner grows.
PLANNING_SHARE, PRECONDITIONING_SHARE = 0.25, 0.4

# Sweeps.
#: Up to this many rows every shift is computed.
SMALL_SWEEP = 500
#: Where most shifts are interpolated, the rest of a sweep is expected to take this many times its hardest shift.
SWEEP_NODES = 2
#: The share of its tolerance that a computed shift aims at, which leaves room for the interpolation beside it.
NODE_SHARE = 0.7
#: From this many shifts on, quadrature may serve them all at once. It is weighed against as many factorisations.
FEW_SHIFTS = 4
#: The most probes and Lanczos steps that all shifts share.
SHARED_PROBES, SHARED_STEPS = 160, 200

# The Vecchia planner.
#: Neighbour counts plus one: those that can be chosen, and those that are surveyed.
WIDTHS, SURVEYED_WIDTHS = (16, 32, 48, 64, 96, 128), (16, 32, 64, 128, 256)
#: With many points to a lengthscale the gains level off and then resume, which only the widest surveys show.
WIDE_SURVEYS_FROM = 50_000
#: The widths that can spare places for one distant neighbour at each level, and for two.
DISTANT_FROM = 32, 48
#: A plan is carried out if it is forecast to take less than this share of the exact solver's time.
WORTHWHILE_SHARE = 0.6
#: Shares of the time to beat that growing the rank may take: with no sign of gain, and at all.
EXPLORING_SHARE, GROWING_SHARE = 0.05, 0.3
#: From this many block products on, a larger rank need only break even.
LONG_RUN = 6
#: A run that is expected to take this many times its forecast is planned again.
PATIENCE = 4.0
#: Shares of the tolerance that may go to skipped tiles and to float32.
SKIPPED_SHARE, FLOAT32_SHARE = 0.08, 0.2
#: Bytes that a preconditioner may take freely, and the time that each further gigabyte has to save.
FREE_BYTES, COST_OF_A_GIGABYTE = 1.3e9, 60.0
#: The block products that a plan is taken to need, when the kind of product is chosen.
PLANNED_PRODUCTS = 16

# The hierarchical product.
#: A box is far from another at this many of its diameters. Less means fewer blocks, and higher ranks.
SEPARATION = 0.5
#: Past this many blocks for each leaf, the points have too many dimensions.
MOST_BLOCKS = 800
#: The far field's error in a row, relative to K, for each unit of tolerance ÷ n. It measures at about a tenth of
#: that.
FAR_SHARE = 3.0
#: The share of a sketch's margin of error that the bound on the far field's effect aims at.
SKETCH_FAR_SHARE = 0.05

# Probing.
#: The share of the tolerance that truncation gets when sampling error needs the rest.
TRUNCATION_SHARE = 0.2
#: A gradient rests on the batches that begin within this many probes; later ones serve the value alone.
GRADIENT_PROBES = 64
#: The relative standard error above which a trace is deflated. Only a few outlying eigenvalues cause so much.
WORTH_DEFLATING = 0.03
#: The rank at which a sketch begins under a tolerance.
FIRST_RANK = 100

#: Columns to a product, and the fewest of them that are probes; the others may be y and its mean. These are not for
#: tuning: a vector of signs can be orthogonal to an eigenvector half of the time, as to e_i − e_j for two points
#: that coincide, so it takes this many for none to be missed.
BATCH, FEWEST_SIGNS = 16, 14
#: What a Lanczos step and its quadrature cost however small the matrix is.
LEAST_STEP = 1.5e-3
_FLOP = 1 / 65e9


def kept_probes(n: int, memory: float) -> int:
    """The most that a kernel's gradient rests on. Each takes some 300 bytes a point."""
    return int(min(GRADIENT_PROBES, max(1.0, memory / (300 * n) / 2 - BATCH)))


def information_probes(n: int) -> int:
    """The most that a fit's standard errors get."""
    return BATCH * min(10, 125_000 // n) or BATCH // 2


def dense_cholesky(n: int) -> float:
    return _FLOP * n**3 / 3 + 1.2e-8 * n**2


def dense_gradient(n: int, parameters: int) -> float:
    """The inverse from the factor, and the derivatives' entries."""
    return 2 * _FLOP * n**3 / 3 + (6e-9 + 1.5e-9 * parameters) * n**2


def dense_product(n: int) -> float:
    """With BATCH columns in float64."""
    return 2 * _FLOP * BATCH * n**2


def kalman(n: int, *, gradient: bool) -> float:
    return (3e-6 if gradient else 3e-7) * n


def sketch(n: int, rank: int) -> float:
    """The algebra of a Nyström preconditioner, without its products."""
    return 7 * _FLOP * n * rank**2


def task_seconds(total: float) -> float:
    """The most for a subtree that one thread takes whole. That gives dozens, none of which overruns a limit."""
    return min(0.05, max(3e-3, total / 48))


def sparse_cholesky(n: int, entries: int, flops: float) -> float:
    """A guess, for before the fronts are known."""
    return 3e-7 * n + 1e-8 * entries + 1.3 * _FLOP * flops + 5e-9 * math.pow(flops, 0.75)


def multifrontal(front_seconds: float, entries: int) -> float:
    """From the sum of the fronts' costs."""
    return 1e-3 + 0.55 * front_seconds + 4e-9 * entries


def minimum_degree(n: int, entries: int) -> float:
    return 4e-7 * n + 6e-8 * entries


def nested_dissection(n: int, entries: int) -> float:
    return 3e-6 * n + 2.6e-7 * entries


def worth_dissecting(n: int, entries: int, flops: float) -> bool:
    """From the flops under minimum degree. An analysis may serve many factorisations, so one need not repay it."""
    return _FLOP * flops > 0.7 * nested_dissection(n, entries)


def after_dissection(n: int, entries: int, flops: float) -> float:
    """The factorisation, from the flops under minimum degree."""
    return sparse_cholesky(n, entries, DISSECTED_SHARE * flops)


def after_minimum_degree(n: int, entries: int, flops: float) -> float:
    """Any nested dissection, and the factorisation."""
    if worth_dissecting(n, entries, flops):
        return nested_dissection(n, entries) + after_dissection(n, entries, flops)
    return sparse_cholesky(n, entries, flops)


def ordering_bytes(n: int, entries: int, *, dissects: bool) -> float:
    return 200.0 * n + (100.0 if dissects else 20.0) * entries


def sparse_lu(flops: float, entries: float, *, is_complex: bool) -> float:
    """From Cholesky's count of flops, and the entries of both factors."""
    return (4e-10 * flops + 3e-8 * entries) * (2.5 if is_complex else 1.0)


def per_shift(entries: int) -> float:
    """What a sweep spends on each factorisation of a sparse matrix, beside its arithmetic."""
    return 1e-3 + 1e-7 * entries


def sparse_step(n: int, entries: int) -> float:
    """One Lanczos step on 16 probes in float32."""
    return 5e-4 + 2.8e-8 * n + 2.2e-9 * entries


def fsai_steps(margin: float) -> float:
    """`margin` is about the least eigenvalue of K scaled to a unit diagonal. Near 0, this is only a hope."""
    return min(2 + 0.8 / math.sqrt(max(margin, 1e-9)), 150)


def fsai_probes(n: int, coupling: float, steps: float, tolerance: float) -> float:
    """`coupling` is the mean square of a row of that matrix, off its diagonal. It errs low: one batch will tell."""
    variance = 0.13 * n * coupling * min(1.0, (steps - 2.8) / 6) ** 2
    return min(max(BATCH, variance * (2.2 / max(tolerance, 1e-100)) ** 2), 1e9)


def fsai_quadrature(n: int, entries: int, products: float, itemsize: int, scattered: float) -> float:
    """The preconditioner, and these products of a block. The `scattered` share of the entries misses the cache."""
    regressing = 3e-11 * n * min(entries / n, 96) ** 3
    passes = 3e-7 * n + 4e-8 * entries + products * sparse_step(n, entries) * itemsize / 4
    return regressing + (1 + 1.2 * scattered) * passes


def neighbour_search(n: int, width: int, dimension: int) -> float:
    return n * (width + 12) * 1e-7 * min(3.5, max(1.0, dimension / 2))


def regressions(n: int, rank: int, width: int, itemsize: int) -> float:
    return n * width * (width * (5e-9 + 2.2e-11 * rank) + 3e-10 * rank) * itemsize / 8


def kernel_blocks(entries: float, work: float, itemsize: int) -> float:
    """These entries of one triangle, with 16 probes. `work` is an entry's cost, with a 2-D RBF kernel's as 1."""
    return entries * (1.0 + 0.55 * work) * 1e-9 * itemsize / 8


def transfers(slots: float, entries: float) -> float:
    """A hierarchical product's passes up and down the tree, and the copying of its vectors."""
    return 1e-3 + 1.2e-7 * slots + 1.5e-9 * entries


def least_hierarchy(n: int, products: float) -> float:
    """Under this, not even a tree is worth building."""
    return 5e-3 + 2e-6 * n + products * transfers(2 * n, 0)


class HierarchyCosts(NamedTuple):
    building: float
    product: float
    bytes: float


def hierarchy(n: int, pairs: tuple[int, int, int], digits: float, work: float, itemsize: int) -> HierarchyCosts:
    """From the blocks with no skeleton, one and two. Their number shows the points' dimension, and so the rank."""
    near, mixed, far = pairs
    rank = max(12.0, 0.9 * max(2.0, digits - 2.8) * (64 * (near + mixed / 2) / n) ** 1.25)
    leaf = min(64.0, 0.8 * rank)
    entries = 64 * (64 * near + leaf * mixed) + far * (rank**2 + leaf**2) / 2
    slots, transferred = n * (1 + (leaf + rank) / 64), n * (16 + rank**2 / 128)
    building = 5e-3 + n * (3.3e-6 + 1e-9 * rank**2)
    product = kernel_blocks(entries, work, itemsize) + transfers(slots, transferred)
    return HierarchyCosts(building, product, 320.0 * slots + 8.0 * transferred)


@dataclass(frozen=True)
class KernelCosts:
    n: int
    dimension: int
    itemsize: int

    def factor(self, rank: int) -> float:
        return self._scaled(self.n * rank * (_FLOP * 1.2 * rank + 1.4e-8))

    def survey(self, rank: int) -> float:
        """With the fixed costs of growing the factor to this rank."""
        return 6e-3 + 2.5e-5 * rank

    def gram(self, rank: int) -> float:
        return self._scaled(_FLOP * 1.3 * self.n * rank**2) + 2 * _FLOP * rank**3

    def vecchia(self, rank: int, width: int) -> float:
        return neighbour_search(self.n, width, self.dimension) + regressions(self.n, rank, width, self.itemsize)

    def slopes(self, rank: int, width: int, parameters: int) -> float:
        """The preconditioner's derivatives, in the noise and these other parameters."""
        rows = (1 + 0.5 * parameters) * regressions(self.n, rank, width, self.itemsize)
        return rows + self.gram(rank) * 2 + parameters * self.factor(rank) * 2

    def apply(self, rank: int, width: int) -> float:
        return self._scaled(self.n * (4.5e-9 * rank + 6e-9 * width + 3e-7))

    def bytes(self, rank: int, width: int) -> float:
        """F and B, then G and its transpose."""
        return self.n * (2.0 * self.itemsize * rank + 2.0 * (self.itemsize + 4) * width) + 32.0 * rank**2

    def peak_bytes(self, rank: int, width: int, extras: "Extras") -> float:
        """With the probes; and for solves, with their solutions and the preconditioner's derivatives."""
        if extras.residual == math.inf:
            return self.bytes(rank, width) + 1200.0 * self.n
        return self.n * self.itemsize * (4.0 * rank + 6.0 * width + 600) + 64.0 * rank**2

    def _scaled(self, float64_cost: float) -> float:
        return float64_cost * self.itemsize / 8


@dataclass(frozen=True)
class Extras:
    """What solves and a gradient add to the work of the value. They favour a preconditioner that is built fast."""

    #: The squared residual that solves go on to; infinite where there are none.
    residual: float = math.inf
    gradient: bool = False
    parameters: int = 0
    #: As in a `Request`.
    score_error: float = math.inf


@dataclass(frozen=True)
class Survey:
    """Σ log(conditional variance) over all n points, estimated at three or more of the surveyed widths.

    It forecasts the Lanczos steps and probes that a Vecchia preconditioner will need. The key figure is the gap
    log det P − log det K, which is about ‖M − I‖²_F / 2. The coefficients are fits to measured runs.
    """

    n: int
    rank: int
    sums: tuple[float, ...]
    #: How many points one is correlated with: the mean over rows of Σ_j H_ij² / H_ii².
    correlated: float

    def gap(self, width: int) -> float:
        """Past the surveyed widths, each doubling is taken to close the gap by the same factor as the last."""
        gains = np.maximum(-np.diff(self.sums), 1e-12 * self.n)
        factor = min(0.7, max(0.2, gains[-1] / gains[-2]))
        tail = (gains[-2] + gains[-1]) * factor**2 / (1 - factor**2)
        gaps = tail + np.append(np.cumsum(gains[::-1])[::-1], 0)
        doublings = math.log2(width / SURVEYED_WIDTHS[0])
        within = math.exp(np.interp(doublings, np.arange(len(gaps)), np.log(gaps)))
        return float(within * factor ** max(0, doublings - len(gains)))

    def products(self, width: int, tolerance: float, extras: Extras) -> float:
        """Block products, of BATCH probes each, to reach the tolerance.

        A fit solves again for its information. Its gradient's error comes from M's outlying eigenvalues.
        """
        products = self._products(width, tolerance, extras)
        if extras.score_error == math.inf:
            return products
        # Even a small rank removes the worst of them, and so do distant neighbours.
        error = min(0.01 + 0.0045 * self._stretch(width), 0.13 if self.rank or width >= DISTANT_FROM[0] else 0.3)
        return products * (0.5 + min(max(1.0, error / extras.score_error), 100.0) ** 2)

    def _stretch(self, width: int) -> float:
        """Correlations that reach past the neighbours, and that the rank has not removed, stretch M's spectrum."""
        return min(self.correlated, self.n / max(self.rank, 1)) / width

    def _products(self, width: int, tolerance: float, extras: Extras) -> float:
        gap = self.gap(width)
        share = gap / self.n
        # What the control variate leaves of a probe's variance: the curvature of log, and the low-rank part.
        left = 8 * share + 1.5 * self.rank / self.n
        plain = 2.4 * math.sqrt(3.4 * gap / BATCH)
        controlled = plain * 0.85 * math.sqrt(left / (1 + left))
        rate = math.log1p(0.32 * share**-0.64 * max(self._stretch(width), 1) ** -0.3)

        def steps(room: float) -> float:
            return max(2.0, 1.0 + math.log(4 * gap / room) / rate)

        # A solve must also settle M's few outlying eigenvalues, which a poor preconditioner leaves far out.
        solving = math.log(max(1.0, 4 * gap / extras.residual)) / (rate * min(1.0, rate / 2))
        control = 1 if self.rank else 0
        derivatives = extras.gradient * (1.5 + extras.parameters) * (1 + control / 2)
        if plain < 0.6 * tolerance:
            return max(steps(tolerance - plain), solving) + derivatives
        if controlled < 0.8 * tolerance:
            return max(steps(tolerance - controlled), solving) + control + derivatives
        batches = min((controlled / (0.8 * tolerance)) ** 2 + 0.4, 1e9)
        # Later batches run together, and share the cost of the entries.
        probing = (steps(TRUNCATION_SHARE * tolerance) + control) * (1 + 0.75 * (batches - 1))
        further = max(0.0, solving - steps(TRUNCATION_SHARE * tolerance))
        return probing + (further + derivatives) * min(batches, GRADIENT_PROBES / BATCH)

"""K⁻¹·y for a few columns, by conjugate gradients under a Vecchia preconditioner, with bounds on yᵀ·K⁻¹·y."""

import math

import numpy as np

from app.core.arrays import EPS, Floats
from app.core.block_algebra import dots, inner
from app.core.interface.estimate import Estimate
from app.core.krylov.solving import SolvingSampler
from app.core.operators.precision import KernelProduct
from app.core.preconditioners.vecchia import Vecchia
from app.core.solvers.base import Solution

# Squared residuals, relative to the right-hand side's. Columns that will be combined need the first, so that their
# combinations meet the second at once. The third serves an information matrix.
_COMBINED, _CHECKED, _ROUGH = 1e-9, 1e-6, 1e-4


class BlockSolve:
    """If it begins before the probes, it shares their products. `goal` is for squared residuals."""

    def __init__(
        self,
        P: Vecchia,
        sampler: SolvingSampler,
        y: Floats,
        goal: float,
        guess: Solution | None = None,
        *,
        rough: bool = False,
    ) -> None:
        self._P, self._sampler, self.y = P, sampler, y
        self._means, self._scatter = P.K.merge(y)
        right, self._start = P.apply(self._means), np.zeros_like(self._means)
        squares = dots(right, right)
        goals = _ROUGH * squares if rough else np.full(len(squares), goal)
        if len(goals) > 1 and not rough:
            goals = np.minimum(goals, (_CHECKED if guess else _COMBINED) * squares)
        if guess and guess.merged is not None and guess.fitted is not None:
            right, self._start = P.apply(self._means - guess.fitted), guess.merged.copy()
        self._open = np.flatnonzero(dots(right, right) > goals)
        self._run = (
            sampler.begin_solve(right[:, self._open].copy(), goals[self._open], rough=rough)
            if len(self._open)
            else None
        )

    def finish(self, product: KernelProduct) -> Solution:
        """For any a, with r = y − K·a, the form is aᵀ·(y + r) + rᵀ·K⁻¹·r. So only the last term needs a bound.

        A product that errs by E·a moves the first by aᵀ·E·a, and adds E·a to r.
        """
        P, K, a, sampler, measured = self._P, self._P.K, self._start, self._sampler, self._sampler.system.measured
        converged = not self._run or sampler.finish_solve(self._run)
        if self._run:
            a[:, self._open] += P.apply_transposed(self._run.solutions)
        r = self._means - (fitted := K.multiply(product, a))
        gram, whitened = inner(a, self._means) + inner(r, a) + self._scatter, P.apply(r)
        rests = dots(whitened, whitened) / sampler.spectral_floor()
        if K.shift:
            rests = np.minimum(rests, dots(r, r / K.noise[:, None]))
        errors, forms = measured.errors(a, fitted) if measured else r[:0], []
        for k, (form, rest) in enumerate(zip(gram.diagonal().tolist(), rests.tolist(), strict=True)):
            rounding = P.form_rounding(a[:, [k]]) + 8 * EPS * abs(form)
            if measured:
                rounding += measured.sample.at_most(a[measured.sample.rows, k] * errors[:, k])
                rest = (math.sqrt(rest) + math.sqrt(measured.weighted_square(errors[:, [k]]))) ** 2
            skipped = 1.1 * product.skipped * float(a[:, k] @ a[:, k])
            forms.append(Estimate(form, truncation=(skipped, rest + skipped), rounding=rounding))
        return Solution(self.y, K.unmerge(a, self.y), (gram + gram.T) / 2, tuple(forms), converged, a, fitted)

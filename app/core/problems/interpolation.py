"""Log-determinants between computed shifts, with a bound that holds for any spectrum.

Let μ run over the eigenvalues of H + s₀·I, for the least shift s₀, and d = s − s₀. Then f(s) = Σ log(μ + d).
If log(μ + d) = Σ_j c_j·log(μ + d_j) + polynomial(μ) + r(μ), summing over μ gives f(s) from the computed f(s_j)
and known traces, with the error Σ r(μ). And if |r| ≤ ε·ω wherever an eigenvalue can lie, for a weight ω whose own
sum is known, that error is at most ε·Σ ω. The c_j are fitted to make this and the nodes' own errors small.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from app.core.arrays import EPS, Floats
from app.core.interface.estimate import Estimate, combine
from app.core.operators.shifted import Spectrum

# Grid points to a unit of log μ. r is analytic within π of the real axis there, so between points this close, and
# closer still towards the ends as for a polynomial, it rises by less than the margin.
_DENSITY, _MARGIN = 24, 1.05
# Over more units of log μ than this, no fit is tried.
_WIDEST = 120


def interpolate(spectrum: Spectrum, nodes: Floats, known: Sequence[Estimate], wanted: Floats) -> list[Estimate]:
    """Estimates at the `wanted` d, from those `known` at the rising `nodes`, which begin at 0 and end past them."""
    top, n = nodes[-1], spectrum.n
    start = spectrum.least or 1e-8 * min(wanted.min(), nodes[1], spectrum.most)
    lowest = math.log(max(start, 1e-300))
    span = math.log(spectrum.most) - lowest
    best = [_between(known[k - 1], known[k]) for k in np.clip(np.searchsorted(nodes, wanted), 1, len(nodes) - 1)]
    if max(span, math.log(top) - lowest) > _WIDEST or not 1e-100 < top < 1e100:
        return best
    mu = start * np.exp(
        span * np.sin(np.linspace(0, np.pi / 2, 16 * (len(nodes) + 4) + math.ceil(_DENSITY * abs(span)))) ** 2
    )
    if not spectrum.least:
        # Further down only log μ itself still changes, so the ratios are monotone.
        mu = np.append(max(1e-300, 1e-290 * top), mu)

    def logs(d: Floats) -> Floats:
        """Each less log(μ + top), so that nothing large cancels."""
        values: Floats = -np.log1p((top - d) / (mu[:, None] + d))
        return values

    powers = (mu / spectrum.most)[:, None] ** np.arange(1 + len(spectrum.moments))
    basis, targets, traces = np.hstack([logs(nodes[:-1]), powers]), logs(wanted), np.array([n, *spectrum.moments])
    # Rows that charge each coefficient its node's error. The last node has 1 less the sum of the others.
    count, reaches = len(nodes) - 1, np.array([estimate.margin for estimate in known])
    charges = np.zeros((count + 1, basis.shape[1]))
    charges[:count, :count], charges[count, :count] = np.diag(reaches[:-1]), reaches[-1]
    owed = np.zeros((count + 1, len(wanted)))
    owed[count] = reaches[-1]

    for omega, whole in _weights(spectrum, mu, top, known[0], known[-1]):
        scale = (whole / omega)[:, None] * math.sqrt(2 / len(mu))
        system = np.vstack([basis * scale, charges])
        norms = np.linalg.norm(system, axis=0) + 1e-300
        fitted = (
            np.linalg.lstsq(system / norms, np.vstack([targets * scale, owed]), rcond=1e-14)[0] / norms[:, None]
        )
        bounds = _MARGIN * whole * np.abs((targets - basis @ fitted) / omega[:, None]).max(axis=0)
        found = []
        for c, bound in zip(fitted.T, bounds, strict=True):
            mixed = combine(known, [*c[:count], 1 - c[:count].sum()], float(c[count:] @ traces))
            rounding = mixed.rounding + 64 * EPS * float(np.abs(c[count:]) @ traces)
            below, above = (side + float(bound) for side in mixed.truncation)
            found.append(replace(mixed, truncation=(below, above), rounding=rounding))
        best = [min(pair, key=lambda estimate: estimate.margin) for pair in zip(best, found, strict=True)]
    return best


def _between(lower: Estimate, upper: Estimate) -> Estimate:
    """The log-determinant rises with the shift, which is all that holds where no fit can be made."""
    middle = (lower.value + upper.value) / 2
    # Where chance has put the two values in the wrong order, their overlap is narrower than either's error.
    truncation = max(middle, lower.value) - lower.interval[0], upper.interval[1] - min(middle, upper.value)
    return Estimate(middle, (lower.std_error + upper.std_error) / 2, truncation=truncation)


def _weights(
    spectrum: Spectrum, mu: Floats, top: float, first: Estimate, last: Estimate
) -> Iterator[tuple[Floats, float]]:
    """Weights ω on the grid, each with an upper bound on its sum over the eigenvalues."""
    falling, doubt = np.log1p(top / mu), 2 * (first.margin + last.margin)
    rise = last.value - first.value
    yield falling, max(rise, 0.0) + doubt + 1e-300
    if spectrum.least:
        yield np.ones(len(mu)), spectrum.n
        # Nearly 0 for the many eigenvalues of a kernel that lie under every shift.
        ceiling = math.log1p(top / spectrum.least) * (1 + 1e-6)
        yield ceiling - falling, max(spectrum.n * ceiling - rise, 0.0) + doubt

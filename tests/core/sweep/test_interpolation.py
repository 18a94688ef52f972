import numpy as np
import pytest

from app.core.interface.estimate import Estimate
from app.core.operators.shifted import Spectrum
from app.core.problems.interpolation import interpolate


@pytest.mark.parametrize("seed", range(40))
def test_the_bound_holds_for_any_spectrum(seed):
    """Few distinct eigenvalues are the worst case, since their errors cannot cancel."""
    rng = np.random.default_rng(seed)
    least = rng.choice([0, 0.01])
    mu = np.repeat(least + 10 ** rng.uniform(-9, 4, rng.integers(1, 4)), 100)
    d = np.geomspace(0.01, 10 ** rng.uniform(-1, 4), 30) - 0.01
    truths, nodes = np.log(mu + d[:, None]).sum(axis=1), np.unique([0, 29, *rng.integers(30, size=rng.integers(9))])
    doubt = 10 ** rng.uniform(-9, 0)
    known = [
        Estimate(truths[k] + doubt * rng.choice([0, 1]), truncation=(doubt, 0.0), rounding=1e-11) for k in nodes
    ]
    most = mu.max() * rng.choice([1, 30])
    spectrum = Spectrum(len(mu), least, most, tuple(np.sum((mu / most) ** p) for p in (1, 2)[: 1 + seed % 2]))
    for estimate, truth in zip(interpolate(spectrum, d[nodes], known, d[1:-1]), truths[1:-1], strict=True):
        assert estimate.interval[0] <= truth <= estimate.interval[1]


def test_the_bound_is_as_tight_as_chebyshev_interpolation_in_the_log_of_the_shift():
    """Over three decades that converges like 2.26⁻ᵏ, since the nearest singularity is π from the axis."""
    mu, d = 0.01 + np.geomspace(1e-6, 1e3, 1000), np.geomspace(0.01, 10, 45) - 0.01
    known = [Estimate(np.log(mu + node).sum(), rounding=1e-9) for node in d[::4]]
    spectrum = Spectrum(1000, 0.01, mu.sum(), (1.0,))
    assert max(estimate.margin for estimate in interpolate(spectrum, d[::4], known, d[1:-1])) < 1000 * 2.26**-12


def test_values_in_the_wrong_order_give_no_narrow_interval():
    known = [Estimate(value, 0.5, (1.0, 1.0)) for value in (10.9, 9.1)]
    (found,) = interpolate(Spectrum(10, 1.0, 1e90, ()), np.array([0, 1e-9]), known, np.array([5e-10]))
    assert np.ptp(found.interval) >= 2

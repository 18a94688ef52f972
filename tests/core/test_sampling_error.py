"""Error bars of random quadratic forms, by simulation on matrices whose trace is known."""

import numpy as np
import pytest

from app.core.krylov.sampling_error import Sample, derivative_error, expected_at_most, sampling_error
from tests.calibration.scoring import assert_rare

N, PROBES, RUNS = 300, 16, 1500
BULK = np.random.default_rng(0).standard_normal(N) / 20
SPECTRA = {
    "bulk": BULK,
    "one outlier": np.append(BULK[1:], -20),
    "three equal outliers": np.append(BULK[3:], [-20] * 3),
    "outliers of both signs": np.append(BULK[2:], [-20, 20]),
    "a power law": 1 / np.arange(1.0, N + 1),
    "an outlier as heavy as the bulk": np.append(BULK[1:], 1),
}


def overlaps(rng, *, gaussian=False, probes=PROBES):
    """For each run, the probes in the basis of the eigenvectors."""
    basis, _ = np.linalg.qr(rng.standard_normal((N, N)))
    for _ in range(RUNS):
        yield basis @ (rng.standard_normal((N, probes)) if gaussian else rng.choice([-1.0, 1.0], (N, probes)))


@pytest.mark.parametrize("name", SPECTRA)
@pytest.mark.parametrize(("gaussian", "probes"), [(False, PROBES), (False, 4), (True, 1), (True, 10)])
def test_intervals_cover_and_are_not_far_too_wide(name, gaussian, probes):
    values, found = SPECTRA[name], []
    for block in overlaps(np.random.default_rng(1), gaussian=gaussian, probes=probes):
        forms = values @ block**2
        sample = None if gaussian else Sample(forms.var(ddof=1), probes - 1)
        _, below, above = sampling_error(values, (block**2).mean(axis=1), probes, 0.95, sample)
        found.append((values.sum() - forms.mean(), below, above))
    errors, below, above = np.array(found).T
    assert_rare((errors < -below) | (errors > above), 0.05)
    if probes >= 10:
        assert np.median(below + above) / 2 < 3.5 * np.sqrt(np.mean(errors**2))


def test_stopping_when_the_interval_looks_narrow_keeps_the_coverage():
    values, rng, misses = SPECTRA["three equal outliers"], np.random.default_rng(2), []
    for block in overlaps(rng, probes=4 * PROBES):
        for count in range(PROBES, 4 * PROBES + 1, PROBES):
            forms, weights = values @ block[:, :count] ** 2, (block[:, :count] ** 2).mean(axis=1)
            _, below, above = sampling_error(values, weights, count, 0.95, Sample(forms.var(ddof=1), count - 1))
            # About what 16 probes give, so that only runs with a low variance stop there.
            if max(below, above) < 30:
                break
        misses.append(not -below <= values.sum() - forms.mean() <= above)
    assert_rare(misses, 0.05)


@pytest.mark.parametrize("name", SPECTRA)
def test_a_derivative_lies_within_three_standard_errors(name):
    values, ratios = SPECTRA[name], []
    for block in overlaps(np.random.default_rng(3)):
        forms = block.T @ (values[:, None] * block)
        own = forms.diagonal()
        error = derivative_error(forms - np.diag(own), Sample(own.var(ddof=1), PROBES - 1))
        ratios.append(abs(own.mean() - values.sum()) / error)
    assert_rare(np.array(ratios) > 3, 0.01)
    assert np.sqrt(np.mean(np.square(ratios))) > 0.4


def test_a_bracket_that_one_hidden_eigenvalue_holds_open():
    gaps = np.random.default_rng(4).chisquare(1, (PROBES, 4000))
    assert np.mean(expected_at_most(gaps, 0.95) < 1) < 0.1 < np.mean(gaps.mean(axis=0) < 1)
    np.testing.assert_allclose(expected_at_most(np.full((PROBES, 2), [3.0, 0.0]), 0.95), [3, 0], rtol=1e-3)

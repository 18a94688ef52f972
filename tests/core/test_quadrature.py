"""Lanczos and its two quadrature rules, against eigendecompositions."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.core.krylov.lanczos import Lanczos
from app.core.krylov.quadrature import NonPositiveRitzError, integrate, probable_floor


def run(eigenvalues, steps, probes=5, seed=0):
    block = np.random.default_rng(seed).standard_normal((len(eigenvalues), probes))
    lanczos = Lanczos(lambda vectors: eigenvalues[:, None] * vectors, block, smoothing=True)
    for _ in range(steps):
        lanczos.step()
    return lanczos, block


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.floats(0.1, 8), st.integers(1, 80), st.integers(1, 20), st.sampled_from([0.0, 0.99]), st.integers(0, 2**32)
)
def test_gauss_and_radau_bracket_the_quadratic_form(decades, steps, probes, floor, seed):
    eigenvalues = 10 ** (decades * np.random.default_rng(seed).random(300) ** 3)
    lanczos, block = run(eigenvalues, steps, probes, seed)
    bounds, truth = integrate(lanczos, floor), np.log(eigenvalues) @ block**2
    assert np.all(bounds.lower <= truth + 1e-5)
    assert np.all(truth <= bounds.upper + 1e-5)


def test_the_bracket_closes_and_the_moments_are_right():
    eigenvalues = np.linspace(1, 20, 500)
    lanczos, block = run(eigenvalues, 50)
    bounds, logs = integrate(lanczos, 0.99), np.log(eigenvalues)
    for name, values in {"lower": logs, "upper": logs, "inverse": 1 / eigenvalues}.items():
        np.testing.assert_allclose(getattr(bounds, name), values @ block**2, rtol=1e-10)
    nodes, weights = bounds.spectrum
    np.testing.assert_allclose((weights * np.log(nodes) ** 2).sum(axis=1), logs**2 @ block**2, rtol=1e-10)


def test_steps_past_a_breakdown_change_nothing():
    eigenvalues = np.repeat([1.0, 7.0], 50)
    lanczos, block = run(eigenvalues, 6)
    assert lanczos.exhausted
    bounds = integrate(lanczos, 0.99)
    np.testing.assert_allclose([bounds.lower, bounds.upper], [np.log(eigenvalues) @ block**2] * 2)


def test_a_ritz_value_under_the_floor_voids_it():
    eigenvalues = np.geomspace(0.01, 5, 200)
    lanczos, block = run(eigenvalues, 6)
    bounds = integrate(lanczos, 0.99)
    assert bounds.floor == 0
    assert np.all(bounds.lower <= np.log(eigenvalues) @ block**2)


def test_a_negative_ritz_value_is_never_clipped():
    with pytest.raises(NonPositiveRitzError):
        integrate(run(np.linspace(-1, 5, 200), 10)[0], 0.99)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.floats(0.1, 10), st.integers(1, 40), st.integers(0, 2**32))
def test_the_bound_from_the_least_residual_holds_beside_hidden_eigenvalues(decades, steps, seed):
    rng = np.random.default_rng(seed)
    eigenvalues = np.append(10 ** (-decades * rng.random(3)), rng.uniform(0.3, 3, 300))
    lanczos, block = run(eigenvalues, steps, seed=seed)
    forms = (lanczos.smoothed**2 / eigenvalues[:, None]).sum(axis=0)
    bounds, truth = integrate(lanczos, 0.0, forms), np.log(eigenvalues) @ block**2
    assert np.all(bounds.lower <= truth + 1e-9)
    assert np.all(bounds.lower >= integrate(lanczos, 0.0).lower)


def test_that_bound_is_the_error_itself_where_the_residual_is_an_eigenvector():
    """With two eigenvalues and one step, it nearly is one if w nearly misses the smaller."""
    eigenvalues, block = np.array([1.0, 1e-3]), np.array([[1.0], [1e-3]])
    lanczos = Lanczos(lambda vectors: eigenvalues[:, None] * vectors, block, smoothing=True)
    lanczos.step()
    bounds = integrate(lanczos, 0.0, np.array([1e3]))
    error = bounds.upper - np.log(eigenvalues) @ block**2
    assert bounds.upper - bounds.lower == pytest.approx(1.01 * error, rel=2e-3)


def test_the_smoothed_vector_is_the_least_residual():
    eigenvalues = np.geomspace(0.01, 2, 200)
    lanczos, block = run(eigenvalues, 6, probes=1)
    powers = eigenvalues[:, None] ** np.arange(1, 7) * block
    residual = block - powers @ np.linalg.lstsq(powers, block)[0]
    np.testing.assert_allclose(lanczos.smoothed, residual / np.linalg.norm(residual), atol=1e-9)


@pytest.mark.parametrize("least", [1e-9, 1e-2, 0.5])
def test_the_probable_floor_is_never_above_the_spectrum(least):
    eigenvalues = np.append(least, np.linspace(0.5, 2, 400))
    floors = [probable_floor([run(eigenvalues, steps, probes=16)[0]]) for steps in range(1, 45)]
    assert max(floors) <= least
    assert floors[-1] > least / 4
    assert probable_floor([run(eigenvalues, 44, probes=8)[0]]) == 0


def test_the_solution_from_the_blocks_that_were_multiplied():
    eigenvalues, blocks = np.linspace(1, 5, 100), []
    probes = np.random.default_rng(0).standard_normal((100, 3))
    lanczos = Lanczos(lambda block: blocks.append(block.copy()) or eigenvalues[:, None] * block, probes)
    for _ in range(30):
        lanczos.step()
    solution = sum(map(np.multiply, lanczos.solution_coefficients(), blocks))
    np.testing.assert_allclose(solution, probes / eigenvalues[:, None], atol=1e-9)

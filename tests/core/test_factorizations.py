"""Exact and stochastic factorizations look alike: the same checks, against dense algebra, serve them all."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.core import KernelMatrix, Options, Plan, likelihood
from app.core.problems.running import computing
from app.core.select import Selector
from app.core.selected import Selected
from tests.core.support import posed, solvers_used
from tests.oracles import as_kernel, dense_fit, dense_logdet, kernel_matrix


@pytest.mark.parametrize(
    ("solver", "columns", "plan"),
    [
        ("Kalman", 1, "exact"),
        ("DenseCholesky", 2, "exact"),
        ("VecchiaSolver", 1, "vecchia"),
        ("VecchiaSolver", 2, "vecchia"),
    ],
)
@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    n=st.integers(1, 300),
    nu=st.sampled_from([0.5, 1.5, 2.5]),
    digits=st.sampled_from([1, 8]),
    seed=st.integers(0, 2**32),
)
def test_logdet_solve_and_traces(solver, columns, plan, n, nu, digits, seed):
    rng = np.random.default_rng(seed)
    scale, variance, shift = 10 ** rng.uniform([-1, -2, -2], [1, 2, 1])
    spec = {"type": "matern", "nu": nu, "lengthscale": scale, "variance": variance}
    # Rounding to one digit repeats many points.
    points, (y, other) = (3 * rng.random((n, columns))).round(digits), rng.standard_normal((2, n))
    fields = {"shift": shift, "gradient": True, "plan": Plan(strategy=plan), "confidence": 0.999999}
    K, request = posed(KernelMatrix(as_kernel(spec), points), y, **fields)
    with computing(request.options), solvers_used() as used:
        F = Selected(Selector(), K, request)
        solutions = F.solve(request.y), F.solve(other[:, None])
        traces, logdet = F.traces(solutions[0]), F.logdet().estimate
    assert used == [solver]

    matrix = kernel_matrix(spec, points) + shift * np.eye(n)
    assert logdet.interval[0] - 1e-8 <= dense_logdet(matrix, 0) <= logdet.interval[1] + 1e-8
    for solution in solutions:
        x = np.linalg.solve(matrix, solution.y)
        low, high = solution.form.interval
        assert low * (1 - 1e-10) <= np.vdot(solution.y, x) <= high * (1 + 1e-10)
        assert np.linalg.norm(solution.x - x) <= (1e-8 if plan == "exact" else 1e-2) * np.linalg.norm(x)
    slopes = dense_fit(spec, points, shift, y)[1] * [1, variance, scale]
    for trace, slope in zip((traces.shift, *traces.kernel), slopes, strict=True):
        assert abs(trace.value - slope) <= 4 * trace.std_error + 1e-6 * (abs(slope) + 1)


@pytest.mark.parametrize("shift", [1e-12, 1e-16, 1e-22])
@pytest.mark.parametrize(("columns", "plan"), [(1, "exact"), (2, "exact"), (2, "vecchia")])
def test_replicates_with_an_offset_and_almost_no_noise(columns, plan, shift):
    """Three equal readings at each site are one reading with a third of the noise, times a known factor."""
    rng, spec = np.random.default_rng(0), {"type": "matern", "nu": 0.5, "lengthscale": 0.2}
    sites = rng.random((10, columns))
    y = 1e4 + np.sin(5 * sites[:, 0]).round(2)
    total, slopes = dense_fit(spec, sites, shift / 3, y)
    truth = -(total + 10 * np.log(3) + 20 * np.log(shift) + 30 * np.log(2 * np.pi)) / 2
    options = Options(shift=shift, gradient=True, plan=Plan(strategy=plan), seed=0, confidence=0.999999)
    found = likelihood(KernelMatrix(as_kernel(spec), sites.repeat(3, axis=0)), y.repeat(3), options)
    assert found.log_likelihood == pytest.approx(truth, rel=1e-11)
    gradient = found.gradient
    expected = -np.array([slopes[0] / 3 + 20 / shift, *slopes[1:]]) / 2
    for derivative, slope in zip((gradient.shift, gradient.variance, *gradient.lengthscale), expected, strict=True):
        assert abs(derivative.value - slope) <= max(3 * derivative.std_error, 1e-8 * abs(slope))
        assert derivative.value == pytest.approx(slope, rel=1e-3)

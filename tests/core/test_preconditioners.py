"""The preconditioners that `auto` builds from entries, against dense algebra."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from app.core import Kernel, KernelMatrix
from app.core.kernels.parameters import parameters
from app.core.krylov.rademacher import signs
from app.core.operators.covariance import merge_repeats
from app.core.operators.kernel import KernelOperator
from app.core.operators.shifted import Shifted
from app.core.preconditioners.fsai import fsai
from app.core.preconditioners.neighbourhoods import Neighbourhoods
from app.core.preconditioners.pivoted import PivotedFactor
from app.core.preconditioners.slopes import Slopes
from app.core.preconditioners.vecchia import Vecchia
from tests.oracles import dense_logdet, kernel_matrix, random_graph

N, NOISE = 333, 0.05


@pytest.fixture(scope="module")
def problem():
    points = np.random.default_rng(0).standard_normal((N, 3))
    operator = KernelOperator(KernelMatrix(Kernel("matern", nu=2.5), points))
    return operator, kernel_matrix({"type": "matern", "nu": 2.5}, points[operator.order])


def with_noise(operator):
    return merge_repeats(Shifted(operator, NOISE))


def factor_of(operator, precision, *widths):
    factor = PivotedFactor(with_noise(operator), precision)
    rng = np.random.default_rng(1)
    for width in widths:
        factor.grow(width, rng)
    return factor


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(1, 900), st.sampled_from([1, 2, 5, 20]), st.sampled_from([16, 48]))
def test_neighbours_are_the_nearest_of_the_earlier_points(n, dimension, width):
    points = np.random.default_rng(n).standard_normal((n, dimension))
    operator = KernelOperator(KernelMatrix(Kernel("rbf"), points))
    members, counts = Neighbourhoods(operator).of(np.arange(n), width)
    turns = np.array([int(f"{place:020b}"[::-1], 2) for place in range(n)])
    distances = cdist(points[operator.order], points[operator.order])
    for point in range(n):
        earlier, found = np.flatnonzero(turns < turns[point]), members[point, : counts[point]]
        assert set(found) <= set(earlier)
        assert set(members[point, counts[point] :]) == {point}
        nearest = np.sort(distances[point, earlier])[: width - 1]
        np.testing.assert_allclose(np.sort(distances[point, found]), nearest, atol=1e-5)


def one_hot(rng, n):
    return np.hstack([3 * np.eye(40)[rng.zipf(1.5, n) % 40], rng.standard_normal((n, 8))])


@pytest.mark.parametrize("draw", [one_hot, lambda rng, n: rng.standard_normal((n, 60))])
def test_twins_are_neighbours_in_many_columns(draw):
    rng, n, pairs = np.random.default_rng(0), 12_000, 300
    points = draw(rng, n)
    points[-pairs:] = points[:pairs] + 3e-3 * rng.standard_normal((pairs, points.shape[1]))
    operator = KernelOperator(KernelMatrix(Kernel("rbf"), points))
    members, places = Neighbourhoods(operator).of_all(16)[0], np.argsort(operator.order)
    assert all(a in members[b] or b in members[a] for a, b in zip(places[:pairs], places[-pairs:], strict=True))


def test_each_summand_has_its_nearest_neighbour_among_distinct_earlier_points():
    points = np.random.default_rng(0).random((700, 3)) * [1, 30, 1e6]
    terms = [Kernel("rbf", tuple(np.where(np.arange(3) == k, 1, 1e20)), variance=10.0**-k) for k in range(3)]
    operator = KernelOperator(KernelMatrix(Kernel("sum", kernels=tuple(terms)), points))
    neighbourhoods, ordered = Neighbourhoods(operator), points[operator.order]
    (members, counts), earlier = neighbourhoods.of_all(16), []
    for point in neighbourhoods.coarse_to_fine:
        found = set(members[point, : counts[point]])
        assert len(found) == min(15, len(earlier))
        assert found <= set(earlier)
        if earlier:
            assert {earlier[k] for k in np.abs(ordered[earlier] - ordered[point]).argmin(axis=0)} <= found
        earlier.append(point)


def test_the_pivoted_factor_lies_under_the_matrix_and_tracks_its_diagonal(problem):
    operator, H = problem
    factor = factor_of(operator, operator.precision, 32, 96)
    left = H - factor.F @ factor.F.T
    assert factor.rank >= 95
    assert np.linalg.eigvalsh(left)[0] > -1e-10
    assert np.linalg.matrix_rank(left, tol=1e-9) == N - factor.rank
    np.testing.assert_allclose(factor.residual, left.diagonal(), atol=1e-12)


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-9), (np.float32, 5e-3)])
@pytest.mark.parametrize(("rank", "width"), [(0, 16), (0, 48), (64, 32)])
def test_vecchia_knows_the_determinant_of_what_it_applies(problem, dtype, error, rank, width):
    operator, H = problem
    K, precision = H + NOISE * np.eye(N), operator.at_precision(dtype)
    F = factor_of(operator, precision, rank).F
    P = Vecchia(with_noise(operator), precision, F, Neighbourhoods(operator), width)
    W, G = P.apply(np.eye(N, dtype=dtype)).astype(float), P.G.toarray().astype(float)
    np.testing.assert_allclose(P.apply_transposed(np.eye(N, dtype=dtype)), W.T, atol=error)
    np.testing.assert_allclose(W @ (F @ F.T + np.linalg.inv(G.T @ G)) @ W.T, np.eye(N), atol=error)
    np.testing.assert_allclose((G @ (K - F @ F.T) @ G.T).diagonal(), 1, atol=error)
    assert P.logdet == pytest.approx(-2 * np.linalg.slogdet(W)[1], abs=error)
    without_neighbours = dense_logdet(F @ F.T + np.diag((K - F @ F.T).diagonal()), 0)
    assert dense_logdet(H, NOISE) < P.logdet < without_neighbours
    block = np.random.default_rng(2).standard_normal((N, 5)).astype(dtype)
    np.testing.assert_allclose(
        P.inverse_forms(block), 1.25 * np.square(np.linalg.solve(W, block)).sum(axis=0) / NOISE, rtol=error
    )
    B = P.B.astype(float)
    np.testing.assert_allclose(P.diagonal_errors(np.arange(N)), (G @ K @ G.T - B @ B.T).diagonal() - 1, atol=1e-12)


def test_the_control_variate_is_centred_on_the_true_trace(problem):
    operator, H = problem
    K, F = H + NOISE * np.eye(N), factor_of(operator, operator.precision, 32).F
    P = Vecchia(with_noise(operator), operator.precision, F, Neighbourhoods(operator), 16)
    W = P.apply(np.eye(N))
    # Over the columns of a Hadamard matrix, the mean is exactly the expectation.
    spread, known = P.excess_parts(scipy.linalg.hadamard(32))
    estimates = known - (spread * (K @ spread)).sum(axis=0)
    assert estimates.mean() == pytest.approx(np.trace(W @ K @ W.T) - N, abs=1e-8)
    assert abs(estimates.mean()) > 0.01


@pytest.mark.parametrize("rank", [0, 48])
def test_the_preconditioners_derivatives_agree_with_differences(problem, rank):
    operator, step = problem[0], 1e-5
    neighbourhoods, K = Neighbourhoods(operator), with_noise(operator)
    grown = factor_of(operator, operator.precision, rank).release(rank)

    def nearby(lengthscale=1.0, shift=NOISE):
        """With the same pivots and neighbours, and F by dense algebra."""
        moved = K.at(Kernel("matern", lengthscale, nu=2.5), shift)
        C = kernel_matrix(
            {"type": "matern", "nu": 2.5, "lengthscale": lengthscale}, operator.points[operator.order]
        )
        F = np.zeros((N, rank))
        F[:, : len(grown.pivots)] = np.linalg.solve(
            np.linalg.cholesky(C[np.ix_(*[grown.pivots] * 2)]), C[grown.pivots]
        ).T
        return Vecchia(moved, moved.operator.precision, F, neighbourhoods, 16)

    directions = [*parameters(operator.kernel), np.ones(N)]
    slopes = Slopes(nearby(), grown).along(directions, np.eye(N), np.eye(rank), np.arange(N))
    ends = [nearby(np.exp(h)) for h in (step, -step)], [nearby(shift=NOISE + h) for h in (step, -step)]
    for slope, (ahead, behind) in zip(slopes, ends, strict=True):
        assert slope.logdet == pytest.approx((ahead.logdet - behind.logdet) / (2 * step), rel=1e-6)
        np.testing.assert_allclose(slope.G.toarray(), (ahead.G - behind.G).toarray() / (2 * step), atol=1e-5)
        for found in (slope.expanded, slope.projected.T):
            np.testing.assert_allclose(found, (ahead.B - behind.B) / (2 * step), atol=1e-5)
        assert np.abs(slope.diagonal_errors).max() < 1e-10


def test_probes_are_fair_signs():
    probes = signs(np.random.default_rng(0), 10001, 3)
    assert set(probes.ravel()) == {-1, 1}
    np.testing.assert_allclose(probes.T.astype(float) @ probes / 10001, np.eye(3), atol=0.05)


@pytest.mark.parametrize("degree", [3, 150])
def test_fsai_gives_a_unit_diagonal_and_an_upper_bound(degree):
    K = random_graph(200, degree, np.random.default_rng(0), spread=1).toarray() + 0.1 * np.eye(200)
    K /= np.sqrt(np.outer(K.diagonal(), K.diagonal()))
    sparse_factor, variances = fsai(scipy.sparse.csr_array(K))
    G = sparse_factor.toarray()
    assert not np.triu(G, 1).any()
    np.testing.assert_allclose((G @ K @ G.T).diagonal(), 1)
    np.testing.assert_allclose(variances, G.diagonal() ** -2)
    assert dense_logdet(K, 0) < np.log(variances).sum() < 0


def test_merging_repeated_points_keeps_the_determinant():
    rng = np.random.default_rng(0)
    points = rng.standard_normal((40, 2))[rng.integers(40, size=300)]
    merged = with_noise(KernelOperator(KernelMatrix(Kernel("rbf"), points)))
    distinct = kernel_matrix({"type": "rbf"}, merged.operator.points[merged.operator.order])
    assert len(distinct) == len(np.unique(points, axis=0))
    expected = dense_logdet(kernel_matrix({"type": "rbf"}, points), NOISE)
    assert merged.offset + dense_logdet(distinct + np.diag(merged.noise), 0) == pytest.approx(expected, abs=1e-9)

"""Singular matrices with a known null space, against their eigenvalues and pseudo-inverses."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from app.core import Kernel, KernelMatrix, Options, Term, cost_model, logdet
from app.errors import InputError
from tests.fields import random_walk
from tests.oracles import covers, grid_laplacian, random_graph


def check(terms, null_space, nullity, rel=1e-8):
    result = logdet(terms, Options(gradient=True), null_space=null_space, inverse_diagonal=True)
    values, vectors = np.linalg.eigh(sum(weight * sparse.csr_array(matrix) for matrix, weight in terms).toarray())
    values, vectors = values[nullity:], vectors[:, nullity:]
    inverse = vectors / values @ vectors.T
    assert (result.nullity, result.shift) == (nullity, 0)
    assert result.logdet == pytest.approx(np.log(values).sum(), rel=rel, abs=1e-8)
    np.testing.assert_allclose(result.inverse_diagonal, inverse.diagonal(), rtol=rel, atol=1e-10)
    expected = [inverse.trace(), *((matrix * inverse).sum() for matrix, _ in terms)]
    found = [each.value for each in (result.gradient.shift, *result.gradient.weights)]
    assert found == pytest.approx(expected, rel=rel, abs=1e-8)
    assert logdet(terms, Options(method="exact"), null_space=null_space).logdet == pytest.approx(
        result.logdet, rel=rel, abs=1e-8
    )


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(1, 500), st.integers(0, 5), st.booleans(), st.booleans(), st.integers(0, 2**32))
def test_laplacians_with_islands(n, degree, as_vectors, as_array, seed):
    rng = np.random.default_rng(seed)
    laplacian = random_graph(n, degree, rng, spread=1)
    count, labels = connected_components(laplacian != 0)
    vectors = np.linalg.qr(rng.standard_normal((count, count)))[0] @ (labels == np.arange(count)[:, None])
    # A term of weight 0 joins no islands, but has a derivative.
    terms = [Term(laplacian.toarray() if as_array else laplacian, 3.0), Term(random_graph(n, 3, rng), 0.0)]
    check(terms, vectors if as_vectors else "constant", count)


@pytest.mark.parametrize("n", [5, 250])
@pytest.mark.parametrize("as_columns", [False, True])
def test_a_random_walk_of_order_2(n, as_columns):
    vectors = np.array([np.ones(n), 1990 + np.arange(n)])
    check([Term(random_walk(n, 2), 0.5)], vectors.T if as_columns else vectors, 2, rel=1e-5)


@pytest.mark.parametrize("n", [10, 3000])
def test_closed_forms_lie_in_the_interval(n):
    assert covers(vars(logdet(random_walk(n, 1), null_space="constant")), np.log(n))
    result = logdet(random_walk(n, 2), null_space=[np.ones(n), np.arange(n)])
    assert covers(vars(result), np.log(n**2 * (n**2 - 1) / 12))


def test_a_large_mesh_by_quadrature(monkeypatch):
    matrix, eigenvalues = grid_laplacian((40, 40, 40), free=True)
    monkeypatch.setattr(cost_model, "DISSECTED_SHARE", 1e3)
    monkeypatch.setattr(cost_model, "multifrontal", lambda *_: 1e3)
    result = logdet(matrix, Options(rtol=1e-3, seed=0, trace=True), null_space="constant")
    assert (result.diagnostics.strategy, result.converged, result.nullity) == ("fsai", True, 1)
    assert covers(vars(result), np.log(eigenvalues[1:]).sum())
    assert result.diagnostics.history[-1].logdet == result.logdet


@pytest.mark.parametrize("n", [100, 900])
def test_entries_with_seven_digits_widen_the_interval(n):
    laplacian = random_graph(n, 14, np.random.default_rng(0), spread=1)
    truth = np.log(np.linalg.eigvalsh(laplacian.toarray())[1:]).sum()
    laplacian.data = np.array([float(f"{value:.7g}") for value in laplacian.data])
    result = logdet(laplacian, null_space="constant")
    assert abs(result.logdet - truth) > 1e-8
    assert covers(vars(result), truth)
    assert np.ptp(result.interval) < 0.01


TIMES, TWO = np.arange(300.0), sparse.block_diag([random_walk(150, 1)] * 2)


@pytest.mark.parametrize(
    ("matrix", "null_space", "code"),
    [
        (grid_laplacian((20, 20))[0], "constant", "not_a_null_space"),
        (random_walk(300, 1), [TIMES], "not_a_null_space"),
        (random_walk(300, 2), [TIMES**0, TIMES, TIMES**2], "not_a_null_space"),
        (random_walk(300, 2), "constant", "null_space_too_small"),
        (random_walk(30, 2), "constant", "null_space_too_small"),
        (0.37 * random_walk(3000, 2), "constant", "null_space_too_small"),
        (TWO, [TIMES**0], "null_space_too_small"),
        (sparse.block_diag([random_walk(299, 1), [[0]]]), [TIMES**0], "null_space_too_small"),
        (random_walk(300, 2) - 0.5 * random_walk(300, 1), "constant", "not_positive_definite"),
        (-random_walk(300, 1), "constant", "not_positive_definite"),
        (TWO, [TIMES**0, 2 * TIMES**0], "invalid_request"),
        (TWO, [0 * TIMES], "invalid_request"),
        (TWO, [[1, 1]], "length_mismatch"),
        (TWO, [[1, 1], [1]], "invalid_request"),
        (TWO, "linear", "invalid_request"),
        (KernelMatrix(Kernel("rbf"), TIMES), "constant", "invalid_request"),
    ],
)
def test_refusals(matrix, null_space, code):
    with pytest.raises(InputError) as caught:
        logdet(matrix, null_space=null_space)
    assert caught.value.code == code, caught.value.detail


def test_it_is_refused_beside_a_shift_and_named_without_one():
    with pytest.raises(InputError, match="at `shift` 0"):
        logdet(TWO, Options(shift=1), null_space="constant")
    for matrix in (TWO, grid_laplacian((40, 40, 40), free=True)[0]):
        with pytest.raises(InputError, match='`null_space` "constant"'):
            logdet(matrix)


@pytest.mark.parametrize("scale", [1e6, 1e12])
@pytest.mark.parametrize("basis", [[[1, 1], [1, 0]], [[1, 0], [0, 1]], [[0.3, 0.7], [1, -1]]])
def test_blocks_of_very_different_scales(scale, basis):
    block = grid_laplacian((16, 16), free=True)[0]
    matrix, variances = (
        sparse.block_diag([scale * block, block / scale]),
        np.linalg.pinv(block.toarray()).diagonal(),
    )
    result = logdet(matrix, null_space=np.repeat(basis, 256, axis=1), inverse_diagonal=True)
    np.testing.assert_allclose(result.inverse_diagonal, np.r_[variances / scale, variances * scale], rtol=1e-6)


@pytest.mark.parametrize(
    ("n", "start", "step"), [(7000, 0, 1), (2000, 2_460_000, 1), (200, 1.7e9, 1), (5000, 2000, 1 / 12)]
)
def test_a_trend_in_the_users_own_units(n, start, step):
    for vectors in np.array([np.ones(n), start + step * np.arange(n)])[[[0, 1], [1, 0]]]:
        result = logdet(random_walk(n, 2), null_space=vectors)
        assert covers(vars(result), np.log(n**2 * (n**2 - 1) / 12))


@pytest.mark.parametrize("side", [8, 20])
def test_an_island_that_is_left_by_cancelling_terms(side):
    laplacian = grid_laplacian((side, side), free=True)[0]
    links = sparse.csr_array(([1.0, 1.0], ([0, 0], [1, side])), laplacian.shape)
    removed = sparse.csr_array(sparse.csgraph.laplacian(links + links.T))
    for weights in ((0.3, -0.1, -0.2), (0.9, -0.3, -0.6)):
        check(list(map(Term, (laplacian, removed, removed), weights)), "constant", 2)

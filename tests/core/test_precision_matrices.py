"""Sparse factorisations, weighted sums and their exact derivatives, against dense algebra."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from app.core import Kernel, KernelMatrix, Options, Term, cost_model, logdet, sweep
from app.core.operators import pattern
from app.core.operators.stored import canonical
from app.core.runtime import resources
from app.core.runtime.cache import caching
from app.core.solvers import multifrontal
from app.errors import InputError, TooLargeError
from tests.core.support import limited, solvers_used
from tests.fields import in_time, matern_terms, random_walk, summed
from tests.oracles import covers, grid_laplacian, kernel_matrix, random_graph

EXACT = Options(method="exact", gradient=True)


def symmetric(rows, columns, n, rng):
    half = sparse.coo_array((rng.standard_normal(len(rows)), (rows, columns)), (n, n))
    return sparse.csr_array(half + half.T)


def forest(n, rng):
    children = np.flatnonzero(rng.random(n) < 0.9)
    return symmetric(children, (rng.random(len(children)) * children).astype(int), n, rng)


def dense_rows(n, rng):
    hubs = rng.choice(n, min(n, rng.integers(1, 60)), replace=False)
    return symmetric(np.repeat(hubs, n), np.tile(np.arange(n), len(hubs)), n, rng)


def components(n, rng):
    rows, size = rng.integers(n, size=3 * n), rng.integers(2, 40)
    shuffle = rng.permutation(n)
    return symmetric(
        shuffle[rows], shuffle[np.minimum(rows // size * size + rng.integers(size, size=3 * n), n - 1)], n, rng
    )


def expander(n, rng):
    return symmetric(*rng.integers(n, size=(2, 3 * n)), n, rng)


def explicit_zeros(n, rng):
    matrix = expander(n, rng)
    entries = matrix.tocoo()
    matrix.data[(entries.row + entries.col) % 2 == 0] = 0
    return matrix


def band(n, rng):
    rows = np.repeat(np.arange(n), 3)
    return symmetric(rows, np.maximum(rows - rng.integers(12, size=3 * n), 0), n, rng)


PATTERNS = [forest, dense_rows, components, expander, explicit_zeros, band]


def definite(terms, rng):
    """With a diagonal term of uneven sizes that outweighs the others."""
    sizes = sum(abs(weight) * abs(matrix).sum(axis=1) for matrix, weight in terms)
    return [*terms, Term(sparse.diags_array(sizes + 10 ** rng.uniform(-2, 2, len(sizes))).tocsr(), 1.0)]


def dense(matrix):
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def check(terms, shift=0.0, noise=None, rel=1e-9):
    options = Options(shift=shift, method="exact", gradient=True)
    result = logdet([Term(*term) for term in terms], options, noise=noise, inverse_diagonal=True)
    K = sum(weight * dense(matrix) for matrix, weight in terms)
    K[np.diag_indices_from(K)] += shift + (0 if noise is None else noise)
    inverse, truth = np.linalg.inv(K), np.linalg.slogdet(K)[1]
    assert result.logdet == pytest.approx(truth, rel=rel, abs=1e-9)
    np.testing.assert_allclose(result.inverse_diagonal, inverse.diagonal(), rtol=rel)
    assert result.gradient.shift.value == pytest.approx(inverse.trace(), rel=rel)
    expected = [np.vdot(inverse, dense(matrix)) for matrix, _ in terms]
    assert [each.value for each in result.gradient.weights] == pytest.approx(expected, rel=rel, abs=1e-9)
    return result


@pytest.fixture
def every_path(monkeypatch):
    """Small matrices get nested dissection, shared fronts and many tasks; and memory that was never set is NaN."""
    monkeypatch.setattr(cost_model, "LARGE_FRONT", 2e-5)
    monkeypatch.setattr(cost_model, "task_seconds", lambda total: total / 20)
    monkeypatch.setattr(cost_model, "worth_dissecting", lambda *_: True)
    monkeypatch.setattr(cost_model, "dense_cholesky", lambda _: 1e3)
    monkeypatch.setattr(multifrontal, "aligned_empty", lambda count: np.full(count, np.nan))


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(1, 600), st.lists(st.sampled_from(PATTERNS), min_size=1, max_size=3), st.integers(0, 2**32))
def test_random_patterns(n, patterns, seed):
    rng = np.random.default_rng(seed)
    terms = definite([Term(make(n, rng), rng.choice([-2, 0, 0.3, 1])) for make in patterns], rng)
    result = check(terms, rng.choice([0, 0.5]), rng.random(n) if seed % 3 == 0 else None)
    assert all(each.std_error == 0 for each in result.gradient.weights)


@pytest.mark.usefixtures("every_path")
@pytest.mark.parametrize("make", PATTERNS)
@pytest.mark.parametrize("n", [201, 777, 1700])
def test_shared_fronts_and_nested_dissection(make, n):
    rng = np.random.default_rng(n)
    with solvers_used() as used:
        check(definite([Term(make(n, rng), 0.7), Term(forest(n, rng), -1)], rng))
    assert used == ["SparseCholesky"]


def test_a_field_in_space_and_time():
    check(in_time(matern_terms(150, np.random.default_rng(0), kappa=8), 9), rel=1e-6)


@pytest.mark.parametrize("n", [3, 300])
def test_dense_terms_beside_sparse_ones(n):
    rng = np.random.default_rng(n)
    check(definite([Term(band(n, rng), 1), Term(dense(expander(n, rng)), -0.5)], rng), 0.1)


def test_a_diagonal_sum_has_a_derivative_in_a_term_of_weight_0():
    rng = np.random.default_rng(0)
    with solvers_used() as used:
        check([(sparse.diags_array(1 + rng.random(500)).tocsr(), 2), (band(500, rng), 0)])
    assert used == ["Diagonal"]


@pytest.mark.usefixtures("every_path")
def test_the_bits_do_not_depend_on_the_threads(monkeypatch):
    terms, found = [Term(*term) for term in in_time(matern_terms(400, np.random.default_rng(0)), 8)], []
    monkeypatch.setattr(resources, "cores", lambda: 5)
    for threads in (1, 2, 5):
        with limited(threads=lambda threads=threads: threads):
            result = logdet(terms, EXACT, inverse_diagonal=True)
            found.append((result.interval, result.gradient, result.inverse_diagonal))
            assert logdet(terms, Options(method="exact")).interval == result.interval
    assert found[0] == found[1] == found[2]


def test_minimum_degree_serves_where_metis_is_missing(monkeypatch):
    matrix, eigenvalues = grid_laplacian((24, 25, 26))
    monkeypatch.setattr(cost_model, "worth_dissecting", lambda *_: True)
    dissected = pattern.Pattern(canonical(matrix)).analysed().flops
    monkeypatch.setattr(pattern, "metis_version", lambda: None)
    assert pattern.Pattern(canonical(matrix)).analysed().flops > 1.3 * dissected
    result = logdet(matrix, EXACT)
    assert covers(vars(result), np.log(eigenvalues).sum())
    assert result.gradient.shift.value == pytest.approx(np.sum(1 / eigenvalues), rel=1e-11)


def test_the_leaves_of_a_star_do_not_all_wait_at_once():
    n, hubs = 20_000, 60
    B = sparse.csr_array(np.random.default_rng(0).standard_normal((hubs, n)) / 200)
    matrix = sparse.block_array([[sparse.eye_array(n), B.T], [B, 2 * sparse.eye_array(hubs)]])
    # Their updates alone would take 770 MB.
    with limited(memory=100 * 10**6):
        result = logdet(matrix, Options(method="exact"))
    assert result.logdet == pytest.approx(np.linalg.slogdet(2 * np.eye(hubs) - (B @ B.T).toarray())[1], abs=1e-9)


class Remembering(dict):
    load, store = dict.get, dict.__setitem__


@pytest.mark.parametrize("fields", [{"method": "exact"}, {"rtol": 1e-3}, {"rtol": 1e-7}])
def test_a_kept_analysis_changes_no_answer(fields, monkeypatch):
    monkeypatch.setattr(cost_model, "worth_dissecting", lambda *_: True)
    matrix, options = grid_laplacian((24, 25, 26))[0], Options(shift=0.1, seed=0, **fields)
    alone = logdet(matrix, options)
    with caching(cache := Remembering()):
        logdet(2 * matrix, Options(method="exact"))
        monkeypatch.setattr(pattern, "Graph", None)
        again = logdet(matrix, options)
    assert len(cache) == 1
    assert (again.interval, again.diagnostics.strategy) == (alone.interval, alone.diagnostics.strategy)


@pytest.mark.parametrize("method", [{"method": "exact"}, {"rtol": 1e-3}])
def test_gradients_come_from_probes_where_the_inverse_does_not_fit(method):
    laplacian, eigenvalues = grid_laplacian((36, 36, 36))
    terms, shifted = [Term(laplacian, 2.0), Term(sparse.eye_array(36**3), 0.05)], 2 * eigenvalues + 0.05
    with limited(memory=140 * 10**6):
        result = logdet(terms, Options(gradient=True, seed=0, **method))
        with pytest.raises(TooLargeError, match="sparse Cholesky"):
            logdet(terms, inverse_diagonal=True)
    assert covers(vars(result), np.log(shifted).sum())
    for found, truth in zip(
        result.gradient.weights, (eigenvalues @ (1 / shifted), np.sum(1 / shifted)), strict=True
    ):
        assert 0 < found.std_error < 0.01 * truth
        assert abs(found.value - truth) < 3 * found.std_error


@pytest.mark.parametrize("n", [50, 1000])
def test_what_cancels_between_terms_is_counted_in_the_interval(n):
    rng = np.random.default_rng(0)
    large, small = random_graph(n, 4, rng), band(n, rng) / 100 + sparse.eye_array(n)
    result = logdet([Term(large, 1e9), Term(small), Term(large, -1e9)], Options(method="exact"))
    truth = np.linalg.slogdet(small.toarray())[1]
    assert abs(result.logdet - truth) > 1e-8
    assert covers(vars(result), truth)


def test_a_sweep_of_terms():
    terms = [Term(*term) for term in matern_terms(400, np.random.default_rng(0))]
    eigenvalues = np.linalg.eigvalsh(summed(terms).toarray())
    for result in sweep(terms, [0, 1, 100], Options(method="exact")):
        assert result.logdet == pytest.approx(np.log(eigenvalues + result.shift).sum(), rel=1e-8)


@pytest.mark.parametrize("columns", [1, 2])
def test_the_inverse_diagonal_of_points_with_repeats_and_noise(columns):
    rng = np.random.default_rng(0)
    points, noise = rng.random((200, columns))[rng.integers(200, size=500)], rng.random(500)
    noise[0] = 0
    result = logdet(KernelMatrix(Kernel("matern"), points), noise=noise, inverse_diagonal=True)
    inverse = np.linalg.inv(kernel_matrix({"type": "matern", "nu": 1.5}, points) + np.diag(noise))
    np.testing.assert_allclose(result.inverse_diagonal, inverse.diagonal(), rtol=1e-9)
    assert result.gradient is None


LINE = grid_laplacian((300,))[0]


@pytest.mark.parametrize(
    ("terms", "fields", "code", "words"),
    [
        ([Term(LINE), Term(np.eye(3))], {}, "size_mismatch", r"`terms\[1\]` has 3 rows"),
        ([Term(LINE), Term(sparse.eye_array(300), -0.01)], {}, "not_positive_definite", "not positive"),
        ([Term(LINE), Term(LINE, -1)], {}, "not_positive_definite", "diagonal is 0"),
        ([Term(LINE), Term(sparse.tril(LINE))], {}, "not_symmetric", r"In `terms\[1\]`"),
        ([Term(LINE, np.nan)], {}, "invalid_request", r"terms\[0\].weight"),
        ([Term(LINE, 1e308), Term(LINE, 1e308)], {}, "out_of_range", "overflowed"),
        ([Term(LINE)], {"method": "slq", "shift": 1}, "invalid_request", "needs a factorisation"),
    ],
)
def test_refusals(terms, fields, code, words):
    with pytest.raises(InputError, match=words) as caught:
        logdet(terms, Options(**fields), inverse_diagonal=True)
    assert caught.value.code == code


@pytest.mark.parametrize("weight", [1e-6, 1e-4, 1])
def test_a_float32_term_counts_as_far_as_its_weight(weight):
    masses = 1 + np.random.default_rng(0).random(400)
    result = logdet([Term(random_walk(400, 2)), Term(sparse.diags_array(masses.astype(np.float32)), weight)])
    assert covers(vars(result), np.linalg.slogdet(random_walk(400, 2).toarray() + weight * np.diag(masses))[1])
    assert np.ptp(result.interval) < 1e-3

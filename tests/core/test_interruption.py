"""Each solver under a time limit that falls at every point where the clock is read, in turn."""

import itertools

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from app.core import KernelMatrix, Options, Plan, cost_model, likelihood, logdet, spatial, sweep
from app.core.runtime import clock
from app.core.solvers import sparse_cholesky
from tests.core.support import always_hierarchical, limited, solvers_used
from tests.oracles import as_kernel, dense_fit, dense_logdet, grid_laplacian, kernel_matrix

RNG = np.random.default_rng(0)
LIMIT, SHIFT, SHIFTS = 1000, 0.1, [0.1, 0.3, 1, 3, 10]
POINTS, Y = RNG.random((200, 2)) * 2, RNG.standard_normal(200)
MATERN, SMOOTH, LINEAR = {"type": "matern"}, {"type": "rbf", "lengthscale": 2}, {"type": "linear"}
ROAD = np.random.default_rng(1).random((300, 2)) * [9, 0.1]
MESH = grid_laplacian((23, 23))[0]
WEIGHTS = sparse.eye_array(529) - MESH / 4
VECCHIA = Plan(strategy="vecchia", rank=16, neighbours=15)


def kernel(spec, points=POINTS):
    return KernelMatrix(as_kernel(spec), points), kernel_matrix(spec, points)


def value(matrix, dense=None, **fields):
    """A question as a function of options, with its true values and derivative in the shift."""
    dense = sparse.csr_array(matrix if dense is None else dense).toarray()
    shift = fields.pop("shift", SHIFT)
    truth = [dense_logdet(dense, shift)], np.linalg.inv(dense + shift * np.eye(len(dense))).trace()
    return lambda **common: [logdet(matrix, Options(shift=shift, **common, **fields))], *truth


def fit(points, **fields):
    total, slopes = dense_fit(MATERN, points, SHIFT, Y)
    matrix, truth = kernel(MATERN, points)[0], -(total + 200 * np.log(2 * np.pi)) / 2
    options = {"shift": SHIFT, "gradient": True} | fields
    return lambda **common: [likelihood(matrix, Y, Options(**common, **options))], [truth], -slopes[0] / 2


def swept(matrix, dense, **fields):
    truths = [dense_logdet(dense, shift) for shift in SHIFTS]
    return lambda **common: sweep(matrix, SHIFTS, Options(**common, **fields)), truths, None


def weighted(W, rho=(0.9, -0.5, 0.2)):
    truths = [np.linalg.slogdet(np.eye(529) - each * W.toarray())[1] for each in rho]
    return lambda **common: spatial(W, rho, Options(**common)), truths, None


CASES = {
    "dense": ("DenseCholesky", lambda: value(*kernel(MATERN), method="exact", gradient=True)),
    "dense likelihood": ("DenseCholesky", lambda: fit(POINTS, method="exact")),
    "sparse": ("SparseCholesky", lambda: value(MESH, method="exact", gradient=True)),
    "Kalman": ("Kalman", lambda: fit(POINTS[:, 0], method="exact")),
    "linear": ("LinearKernel", lambda: value(*kernel(LINEAR), method="exact")),
    "log-det-ective": ("Sketching", lambda: value(*kernel(MATERN), budget=80)),
    "doubling": ("Sketching", lambda: value(*kernel(MATERN, RNG.random((420, 2))), method="one-sample", atol=0.5)),
    "low-rank": ("Sketching", lambda: value(*kernel(MATERN), method="low-rank", budget=190, rtol=1e-9)),
    "sketch and gradient": ("Sketching", lambda: value(MESH, method="slq", budget=400, gradient=True, shift=4)),
    "Vecchia": ("VecchiaSolver", lambda: value(*kernel(MATERN), rtol=1e-3)),
    "pivoted": ("VecchiaSolver", lambda: value(*kernel(SMOOTH, RNG.random((400, 2))), rtol=1e-3)),
    "Vecchia likelihood": ("VecchiaSolver", lambda: fit(POINTS, plan=VECCHIA)),
    "hierarchical": ("VecchiaSolver", lambda: value(*kernel(MATERN, ROAD), plan=VECCHIA, gradient=True)),
    "hierarchical sketch": ("Sketching", lambda: value(*kernel(MATERN, ROAD), budget=30, lanczos_steps=3)),
    "FSAI": ("Fsai", lambda: value(MESH, rtol=0.05, gradient=True, shift=1)),
    "plain quadrature": (
        "Slq",
        lambda: value(
            aslinearoperator(MESH + 3 * sparse.eye_array(529)), MESH + 3 * sparse.eye_array(529), shift=0, rtol=0.1
        ),
    ),
    "sweep of a sketch": (
        "Sketching",
        lambda: swept(MESH, MESH, budget=50, method="log-det-ective", lanczos_steps=3),
    ),
    "sweep of a kernel": ("VecchiaSolver", lambda: swept(*kernel(MATERN, RNG.random((510, 2))), atol=150)),
    "shared probes": (None, lambda: swept(MESH, MESH, rtol=0.1)),
    "symmetric weights": ("SparseCholesky", lambda: weighted(WEIGHTS)),
    "unsymmetric weights": ("SparseLU", lambda: weighted(WEIGHTS + sparse.eye_array(529, k=5) / 20)),
}


@pytest.mark.parametrize("name", CASES)
def test_the_answer_is_honest_wherever_the_limit_falls(monkeypatch, name):
    solver, (ask, truths, slope) = CASES[name][0], CASES[name][1]()
    if solver in ("VecchiaSolver", "Fsai", "Slq", None):
        monkeypatch.setattr(cost_model, "EXACT_SHARE", 0)
    if "hierarchical" in name:
        always_hierarchical(monkeypatch)
    if name == "pivoted":
        monkeypatch.setattr(cost_model, "EXPLORING_SHARE", 100)

    def run(readings, later):
        """The clock stands still, but for one jump after this many readings."""
        count = itertools.count()
        monkeypatch.setattr(clock, "monotonic", lambda: later if next(count) >= readings else 0.0)
        with limited(threads=lambda: 1):
            return ask(time_limit=LIMIT, seed=0, confidence=0.999999), next(count)

    with solvers_used() as used:
        whole, readings = run(np.inf, 0)
    assert solver in used if solver else not used
    assert (whole[0].diagnostics.strategy == "pivoted") == (name == "pivoted")
    assert (whole[0].diagnostics.product == "hierarchical") == ("hierarchical" in name)
    # In a sweep, a smaller jump ends one shift's share of the time, and the others go on with what it left.
    jumps, cut_short = [2 * LIMIT, *[0.6 * LIMIT] * (len(whole) > 1)], 0
    for point, later in itertools.product(range(1, readings), jumps):
        for result, truth in zip(run(point, later)[0], truths, strict=True):
            assert result.interval[0] - 1e-9 <= truth <= result.interval[1] + 1e-9, (point, later, result)
            assert result.converged or result.warnings
            if result.gradient:
                assert abs(result.gradient.shift.value - slope) <= 5 * result.gradient.shift.std_error + 1e-6
            cut_short += bool({"time_limit", "no_gradient"} & {notice.code for notice in result.warnings})
    assert cut_short


def test_exact_shifts_each_take_the_time_they_need(monkeypatch):
    """A factorisation takes 300 of the 1,000 seconds, which is more than an even share of them."""
    now, factorise = [0.0], sparse_cholesky.Factor
    monkeypatch.setattr(clock, "monotonic", lambda: now[0])
    monkeypatch.setattr(
        sparse_cholesky, "Factor", lambda *x, **y: now.insert(0, now[0] + 300) or factorise(*x, **y)
    )
    options, rhos = Options(method="exact", time_limit=LIMIT), np.linspace(-0.8, 0.9, 8)
    for results in (sweep(MESH, np.arange(1, 9), options), spatial(WEIGHTS, rhos, options)):
        assert sum(result.diagnostics.strategy == "exact" for result in results) == 3
    # The others are no wider than two terms of the series make them.
    assert all(np.ptp(r.interval) <= 529 * abs(r.rho) ** 3 / (1 - abs(r.rho)) for r in results)

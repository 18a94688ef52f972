"""The selector's rule, as a table of inputs and the solver that each gets."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from app.core import Kernel, KernelMatrix, Plan
from app.core.select import ESTIMATORS, EXACT, LINEAR_TIME, Selector
from tests.core.support import chosen, limited, posed
from tests.oracles import grid_laplacian

RNG = np.random.default_rng(0)
MB = 10**6


def points(n, columns=2, kind="matern", **fields):
    return KernelMatrix(Kernel(kind, **fields), RNG.random((n, columns)))


MATRICES = {
    "few points": points(300),
    "many points": points(20_000),
    "many copies of few points": KernelMatrix(Kernel("rbf"), np.tile(RNG.random((100, 2)), (200, 1))),
    "a time series": points(20_000, 1),
    "a time series of order 1": points(20_000, 1, nu=1),
    "a linear kernel": points(20_000, 3, "linear"),
    "a kernel that may be indefinite": points(5000, 2, "periodic"),
    "a diagonal": sparse.diags_array(np.arange(1.0, 1001)),
    "a tiny mesh": grid_laplacian((10, 10))[0],
    "a 2-D mesh": grid_laplacian((100, 100))[0],
    "a 3-D mesh": grid_laplacian((30, 30, 30))[0],
    "an array": np.eye(900) + 1,
    "an operator": aslinearoperator(grid_laplacian((30, 30))[0]),
}
TABLE = [
    # What is named is what runs.
    ("many points", {"method": "exact"}, "DenseCholesky"),
    ("many points", {"plan": Plan(strategy="exact")}, "DenseCholesky"),
    ("few points", {"plan": Plan(strategy="vecchia")}, "VecchiaSolver"),
    ("a time series", {"plan": Plan(strategy="vecchia")}, "VecchiaSolver"),
    ("a 3-D mesh", {"method": "exact"}, "SparseCholesky"),
    ("a tiny mesh", {"method": "exact"}, "DenseCholesky"),
    # The paper's methods, unless the matrix is within the budget or there is no shift.
    ("many points", {}, "Sketching"),
    ("a diagonal", {}, "Sketching"),
    ("a 2-D mesh", {"method": "low-rank"}, "Sketching"),
    ("few points", {}, "DenseCholesky"),
    ("few points", {"budget": 299}, "Sketching"),
    ("many points", {"method": "slq", "shift": 0}, "VecchiaSolver"),
    # Structure.
    ("a diagonal", {"rtol": 0.1}, "Diagonal"),
    ("a diagonal", {"rtol": 0.1, "gradient": True}, "Diagonal"),
    ("a time series", {"rtol": 0.1}, "Kalman"),
    ("a time series", {"rtol": 0.1, "gradient": True}, "Kalman"),
    ("a time series", {"method": "exact", "y": np.ones(20_000)}, "Kalman"),
    ("a time series of order 1", {"rtol": 0.1}, "VecchiaSolver"),
    ("a linear kernel", {"rtol": 0.1}, "LinearKernel"),
    ("a linear kernel", {"rtol": 0.1, "gradient": True}, "VecchiaSolver"),
    # Cost.
    ("few points", {"rtol": 0.1}, "DenseCholesky"),
    ("many copies of few points", {"rtol": 0.1}, "DenseCholesky"),
    ("many points", {"rtol": 0.1}, "VecchiaSolver"),
    ("many points", {"rtol": 0.1, "y": np.ones(20_000)}, "VecchiaSolver"),
    ("a 2-D mesh", {"rtol": 0.1}, "SparseCholesky"),
    ("a 2-D mesh", {"rtol": 0.1, "gradient": True}, "SparseCholesky"),
    ("a 3-D mesh", {"rtol": 0.1}, "Fsai"),
    ("a 3-D mesh", {"rtol": 1e-6}, "SparseCholesky"),
    ("a 3-D mesh", {"rtol": 0.1, "gradient": True}, "Fsai"),
    # Where an estimator has only products to work with.
    ("an array", {"rtol": 0.1}, "DenseCholesky"),
    ("a kernel that may be indefinite", {"rtol": 0.1}, "DenseCholesky"),
    ("an operator", {"rtol": 0.1}, "Sketching"),
    ("an operator", {"shift": 0}, "Slq"),
    # Memory and time.
    ("a 3-D mesh", {"rtol": 1e-9, "memory": 90 * MB}, "SparseCholesky"),
    ("a 3-D mesh", {"rtol": 1e-9, "memory": 90 * MB, "gradient": True}, "Fsai"),
    ("a 2-D mesh", {"rtol": 0.1, "time_limit": 1e-3}, "Fsai"),
    ("a 3-D mesh", {"rtol": 0.1, "memory": 60 * MB}, "Fsai"),
    ("an array", {"rtol": 0.1, "memory": 2 * MB}, "Sketching"),
    ("an array", {"rtol": 0.1, "memory": 2 * MB, "gradient": True}, "Slq"),
    ("an array", {"shift": 0, "memory": 2 * MB}, "Slq"),
    ("a kernel that may be indefinite", {"rtol": 0.1, "time_limit": 1}, "Sketching"),
]


@pytest.mark.parametrize(("name", "fields", "expected"), TABLE)
def test_the_solver_for(name, fields, expected):
    fields = {"shift": 0.1} | fields
    with limited(memory=fields.pop("memory", 8000 * MB)):
        assert chosen(MATRICES[name], **fields) == expected


def test_the_table_reaches_every_solver_for_symmetric_matrices():
    listed = {kind.__name__ for kind in (*LINEAR_TIME, *EXACT, *ESTIMATORS)}
    assert listed - {expected for _, _, expected in TABLE} == {"SparseLU"}


@pytest.mark.parametrize(
    ("name", "fields", "failed", "expected"),
    [
        ("a 3-D mesh", {"rtol": 0.1}, False, "SparseCholesky"),
        ("a 3-D mesh", {"rtol": 0.1, "time_limit": 0.01}, False, None),
        ("a 3-D mesh", {"rtol": 0.1, "time_limit": 0.01}, True, "SparseCholesky"),
        ("many points", {"rtol": 0.1}, False, "DenseCholesky"),
        ("many points", {"rtol": 0.1, "memory": 500 * MB}, True, None),
        ("many points", {"plan": Plan(strategy="vecchia")}, True, None),
        ("few points", {"rtol": 0.1}, False, None),
        ("a 3-D mesh", {}, False, None),
        ("a 3-D mesh", {}, True, "Fsai"),
        ("a 3-D mesh", {"method": "mixed", "rtol": 0.1}, False, "SparseCholesky"),
        ("a 3-D mesh", {"method": "mixed", "rtol": 0.1, "budget": 500}, False, None),
        ("an operator", {"rtol": 0.1}, False, "DenseCholesky"),
        ("an operator", {"rtol": 0.1, "budget": 800}, True, None),
    ],
)
def test_the_solver_that_takes_over(name, fields, failed, expected):
    fields, selector = {"shift": 0.1} | fields, Selector()
    with limited(memory=fields.pop("memory", 8000 * MB)):
        K, request = posed(MATRICES[name], **fields)
        successor = selector.successor(K, selector.choose(K, request), failed=failed)
    assert (successor and type(successor.solver).__name__) == expected


def test_a_mesh_with_much_fill_is_analysed_only_once_quadrature_proves_slow():
    K, request = posed(MATRICES["a 3-D mesh"], shift=0.1, rtol=0.1)
    exact_seconds = Selector().choose(K, request).request.exact_seconds
    exact_seconds(0.05)
    assert K.operator.pattern.tree is None
    assert exact_seconds(50) < 1
    assert K.operator.pattern.tree is not None


def test_solves_beside_a_sketch_keep_the_confidence_and_get_half_the_budget():
    K, request = posed(MATRICES["many points"], shift=0.1, gradient=True, budget=300, confidence=0.5)
    request = Selector().for_solves(K, replace(request, seed=7)).request
    assert (request.method, request.budget, request.options.confidence, request.seed) == ("auto", 150, 0.5, 7)

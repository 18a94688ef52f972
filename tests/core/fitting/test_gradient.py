import numpy as np
import pytest

from tests.oracles import as_coo, covers, dense_fit, dense_logdet, derivatives, grid_laplacian, random_graph
from tests.support import ENDLESS, answer, codes, problem

RNG = np.random.default_rng(0)
POINTS = RNG.random((700, 2)) * 4
POINTS[:60] = POINTS[60:120]
MATERN = {"type": "matern", "lengthscale": [0.6, 1.1], "variance": 1.7}
KERNELS = [
    MATERN,
    {"type": "rbf", "lengthscale": 0.4},
    {"type": "matern", "nu": 0.5},
    {"type": "rational_quadratic", "alpha": 2, "variance": 0.3},
    {"type": "periodic", "lengthscale": [1, 2], "period": 3},
    {"type": "polynomial", "lengthscale": 4, "degree": 4},
    {
        "type": "sum",
        "variance": 2,
        "kernels": [{"type": "linear"}, {"type": "product", "kernels": [MATERN, {"type": "rbf"}]}],
    },
]
STOCHASTIC = {"strategy": "vecchia", "rank": 32, "neighbours": 15, "probes": 16}


def request(kernel, points=POINTS, **fields):
    return {"kernel": kernel, "points": points.tolist(), "shift": 0.05, "gradient": True, "seed": 1} | fields


@pytest.mark.parametrize("kernel", KERNELS, ids=lambda kernel: kernel["type"])
def test_every_kernel_against_dense_formulas(client, kernel):
    points = POINTS[:300]
    _, slopes = dense_fit(kernel, points, 0.05)
    values, errors = derivatives(answer(client, request(kernel, points)))
    assert values == pytest.approx(slopes, rel=1e-6)
    assert not errors.any()
    values, errors = derivatives(answer(client, request(kernel, points, plan=STOCHASTIC)))
    assert (np.abs(values - slopes) < 4 * errors).all()
    assert (errors < 0.02 * np.abs(slopes)).all()


def test_standard_errors_are_the_size_of_the_errors(client):
    _, slopes = dense_fit(MATERN, POINTS, 0.05)
    runs = np.array(
        [derivatives(answer(client, request(MATERN, plan=STOCHASTIC, seed=seed))) for seed in range(20)]
    )
    ratios = np.sqrt(np.mean((runs[:, 0] - slopes) ** 2, axis=0) / np.mean(runs[:, 1] ** 2, axis=0))
    assert ((ratios > 0.5) & (ratios < 1.5)).all(), ratios


def test_single_precision_and_the_gain_from_the_preconditioner(client):
    points, kernel = np.random.default_rng(1).random((2200, 2)) * 5, {"type": "matern"}
    truth, slopes = dense_fit(kernel, points, 0.05)
    result = answer(client, request(kernel, points, rtol=3e-3))
    values, errors = derivatives(result)
    assert (result["diagnostics"]["precision"], covers(result, truth)) == ("float32", True)
    assert (np.abs(values - slopes) < 4 * errors).all()
    # Plain Hutchinson probes would leave an error of about 40 in the trace of the inverse.
    assert errors[0] < 15


def test_no_shift(client):
    points, kernel = POINTS[60:], {"type": "matern", "nu": 0.5}
    _, slopes = dense_fit(kernel, points, 0)
    values, errors = derivatives(answer(client, request(kernel, points, shift=0, plan=STOCHASTIC)))
    assert (np.abs(values - slopes) < 4 * errors + 1e-6).all()
    assert errors[0] < 0.01 * slopes[0]


@pytest.mark.parametrize("fields", [{}, {"method": "slq"}, {"method": "low-rank"}, {"plan": STOCHASTIC}])
def test_other_methods_keep_to_the_budget(client, fields):
    truth, slopes = dense_fit(MATERN, POINTS, 0.05)
    result = answer(client, request(MATERN, budget=300, **fields))
    values, errors = derivatives(result)
    assert result["diagnostics"]["matvecs"] <= 300
    assert covers(result, truth)
    assert (np.abs(values - slopes) <= 4 * errors + 1e-6 * np.abs(slopes)).all()


def test_the_trace_of_a_matrixs_inverse(client):
    graph = random_graph(400, 6, np.random.default_rng(2), spread=3)
    expected = np.linalg.inv(graph.toarray() + 0.3 * np.eye(400)).trace()
    for matrix in (as_coo(graph), {"format": "dense", "data": graph.toarray().tolist()}):
        result = answer(client, {"matrix": matrix, "shift": 0.3, "gradient": True})
        assert result["logdet"] == pytest.approx(dense_logdet(graph, 0.3))
        assert derivatives(result).tolist() == [[pytest.approx(expected, rel=1e-9)], [0]]
    diagonal = {"format": "coo", "n": 2, "row": [0], "col": [0], "data": [3]}
    assert answer(client, {"matrix": diagonal, "shift": 1, "gradient": True})["gradient"]["shift"]["value"] == 1.25


@pytest.mark.parametrize("shift", [0, 0.5])
def test_the_trace_of_a_large_meshs_inverse(client, shift):
    mesh, eigenvalues = grid_laplacian((44, 44, 44))
    result = answer(client, {"matrix": as_coo(mesh), "shift": shift, "gradient": True, "rtol": 1e-3, "seed": 1})
    (value,), (error,) = derivatives(result)
    assert result["diagnostics"]["strategy"] == "fsai"
    inverse = 1 / (eigenvalues + shift)
    assert abs(value - inverse.sum()) < 4 * error
    # At shift 0 a few smooth modes make the variance, which no local preconditioner removes.
    plain = np.sqrt(2 * len(inverse) * inverse.var() / result["diagnostics"]["probes"])
    assert error < (1 if shift else 2) * plain


def test_a_time_limit_leaves_the_value_and_says_so(client):
    result = answer(client, ENDLESS, gradient=True, time_limit=0.01)
    assert (result["gradient"], result["converged"], "no_gradient" in codes(result)) == (None, False, True)


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"kernel": MATERN | {"variance": 0}}, "`variance` above 0"),
        ({"plan": STOCHASTIC, "method": "slq"}, "`plan` has no meaning"),
        ({"plan": STOCHASTIC, "budget": 50}, "`budget` of at least"),
        ({"plan": STOCHASTIC | {"probes": 1}}, "`plan.probes`"),
        ({"plan": {"strategy": "exact", "rank": 16}}, "`plan.rank`"),
        ({"plan": STOCHASTIC | {"kernel": {"type": "rbf", "nu": 1}}}, "`plan.kernel.nu`"),
        ({"plan": STOCHASTIC, "kernel": {"type": "periodic"}}, "semidefinite"),
        ({"gradient": "yes"}, "true or false"),
    ],
)
def test_refusals(client, fields, expected):
    assert expected in problem(client.post("/v1/logdet", json=request(MATERN) | fields), 422, "invalid_request")

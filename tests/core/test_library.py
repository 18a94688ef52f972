"""The library answers every question that the service does, and checks its input as the service would."""

import doctest

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from app import core
from app.core import Kernel, KernelMatrix, Options, likelihood, spatial, sweep
from app.errors import InputError
from tests.oracles import as_coo, grid_laplacian, kernel_matrix

POINTS = np.random.default_rng(0).random((600, 2))
MATRIX, PATH = KernelMatrix(Kernel("matern"), POINTS), np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])


@pytest.mark.parametrize("name", ["logdet", "sweep", "likelihood", "spatial", "fit"])
def test_the_example_in_the_docstring(name):
    names = {"np": np} | {exported: getattr(core, exported) for exported in core.__all__}
    example = doctest.DocTestParser().get_doctest(getattr(core, name).__doc__, names, name, None, 0)
    failed, tried = doctest.DocTestRunner().run(example)
    assert (failed, tried > 0) == (0, True)


def test_it_gives_the_services_answers_to_the_bit(client):
    body, y = {"kernel": {"type": "matern"}, "points": POINTS.tolist(), "seed": 1}, POINTS.sum(axis=1)
    served = client.post("/v1/sweep", json=body | {"shifts": [1, 0.1, 0.3]}).json()["results"]
    assert [r.logdet for r in sweep(MATRIX, [1, 0.1, 0.3], Options(seed=1))] == [r["logdet"] for r in served]

    served = client.post("/v1/gp/likelihood", json=body | {"y": y.tolist(), "shift": 0.1}).json()
    assert likelihood(MATRIX, y, Options(shift=0.1)).log_likelihood == served["log_likelihood"]

    W, flags = abs(grid_laplacian((20, 20))[0]), {"drop_diagonal": True, "binary": True, "row_standardize": True}
    served = client.post("/v1/spatial", json={"matrix": as_coo(W), "rho": [0.5, -0.2]} | flags).json()["results"]
    for weights in (W, W.toarray(), sparse.coo_matrix(W)):
        assert [r.logdet for r in spatial(weights, [0.5, -0.2], **flags)] == [r["logdet"] for r in served]


def test_numpys_scalars_and_columns_are_taken_for_what_they_are():
    times, single = POINTS[:, 0], np.float32(0.3)
    plain = likelihood(
        KernelMatrix(Kernel("matern", float(single), float(single)), times), times, Options(shift=0.25)
    )
    matrix = KernelMatrix(Kernel("matern", np.array(single), single), times)
    for y in (times[:, None], times.astype(object)):
        assert likelihood(matrix, y, Options(shift=np.float32(0.25))).log_likelihood == plain.log_likelihood


def test_a_plan_goes_back_as_it_came():
    y = POINTS.sum(axis=1)
    first = likelihood(MATRIX, y, Options(shift=0.1, plan=core.Plan(strategy="vecchia")))
    assert likelihood(MATRIX, y, Options(shift=0.1, plan=first.plan)).plan == first.plan


@pytest.mark.parametrize(
    ("call", "code", "words"),
    [
        (lambda: sweep(MATRIX, []), "invalid_request", "at least one"),
        (lambda: sweep(MATRIX, ["a"]), "invalid_request", "`shifts`"),
        (lambda: sweep(MATRIX, [1, -1]), "invalid_request", "`shifts[1]`"),
        (lambda: sweep(MATRIX, [np.nan]), "invalid_request", "`shifts[0]`"),
        (lambda: sweep(MATRIX, [1], Options(shift=2)), "invalid_request", "`shift`"),
        (lambda: sweep(MATRIX, [1], Options(gradient=True)), "invalid_request", "`gradient`"),
        (lambda: likelihood(np.eye(2), [1, 1]), "invalid_matrix", "KernelMatrix"),
        (lambda: likelihood(MATRIX, [1, 1]), "length_mismatch", "600 points"),
        (lambda: likelihood(MATRIX, 1j * POINTS[:, 0]), "invalid_request", "real numbers"),
        (lambda: likelihood(MATRIX, POINTS), "invalid_request", "flat list"),
        (lambda: likelihood(MATRIX, np.ma.masked_greater(POINTS[:, 0], 0.5)), "invalid_request", "is nan"),
        (lambda: sweep(KernelMatrix(Kernel("rbf"), np.ma.masked_less(POINTS, 0.1)), [1]), "not_finite", "nan"),
        (lambda: sweep(np.ma.masked_equal(np.eye(2), 0), [1]), "not_finite", "nan"),
        (lambda: core.Plan(strategy="Vecchia"), "invalid_request", "`plan.strategy`"),
        (lambda: likelihood(KernelMatrix(Kernel("rbf", 1, 1e-200), [0]), [1e90]), "out_of_range", "overflows"),
        (lambda: Options(shift=None), "invalid_request", "`shift`"),
        (lambda: Options(gradient="false"), "invalid_request", "`gradient`"),
        (lambda: Options(plan={"strategy": "exact"}), "invalid_request", "type Plan"),
        (lambda: Kernel("rbf", variance=None), "invalid_request", "`kernel.variance`"),
        (lambda: Kernel("sum", kernels=[{"type": "rbf"}]), "invalid_request", "`kernel.kernels[0]`"),
        (lambda: sweep(KernelMatrix("rbf", POINTS), [1]), "invalid_request", "type Kernel"),
        (lambda: sweep(MATRIX, [1], {"rtol": 1}), "invalid_request", "type Options"),
        (
            lambda: spatial(sparse.eye_array(600, k=1) + sparse.eye_array(600) / 1e3, [1.5]),
            "rho_out_of_range",
            "could not be found",
        ),
        (lambda: spatial(PATH[:2], [0.1]), "not_square", "2×3"),
        (lambda: spatial(MATRIX, [0.1]), "invalid_matrix", "sparse matrix"),
        (lambda: spatial(PATH * np.nan, [0.1], binary=True), "not_finite", "finite"),
        (lambda: spatial(PATH, [np.inf]), "invalid_request", "`rho[0]`"),
        (lambda: spatial(PATH, [0.1], Options(shift=1)), "invalid_request", "`shift`"),
        (lambda: spatial(PATH, [0.9]), "rho_out_of_range", "0.707107"),
    ],
)
def test_refusals(call, code, words):
    with pytest.raises(InputError) as caught:
        call()
    assert (caught.value.code, words in caught.value.detail) == (code, True), caught.value.detail


def test_nanoseconds_that_float64_cannot_hold_get_a_warning():
    times = 1_700_000_000 * 10**9 + np.cumsum(np.random.default_rng(0).integers(200, 5000, 300))
    for points, scale, expected in (
        (times, 2e4, ["coarse_points"]),
        (times - times[0], 2e4, []),
        (times, 1e12, []),
    ):
        result = core.logdet(KernelMatrix(Kernel("matern", scale), points), Options(shift=0.1))
        assert [notice.code for notice in result.warnings] == expected


@pytest.mark.parametrize("variance", [1e-90, 1e-150])
def test_the_gradient_of_a_series_whose_variance_is_lost_beside_its_noise(variance):
    times, y = np.arange(3.0), np.array([1.0, 2, 2])
    found = likelihood(KernelMatrix(Kernel("matern", 1, variance), times), y, Options(shift=1, gradient=True))
    assert found.gradient.variance.value == pytest.approx(
        (y @ kernel_matrix({"type": "matern"}, times) @ y - 3) / 2
    )


def test_a_rho_that_there_was_no_time_to_check_is_said_to_be_so():
    weights = 4 * sparse.eye_array(900) - grid_laplacian((30, 30))[0]
    results = spatial(weights, [0.9, 0.1], Options(time_limit=1e-9))
    assert ["definiteness_unproven" in [n.code for n in result.warnings] for result in results] == [True, False]


def test_an_operator_whose_probes_are_hopeless_is_written_out_early():
    mesh, eigenvalues = grid_laplacian((40, 40))
    result = core.logdet(aslinearoperator(mesh), Options(shift=0.01, rtol=1e-4, seed=0))
    assert result.logdet == pytest.approx(np.log(eigenvalues + 0.01).sum())
    assert result.diagnostics.matvecs < 1.5 * 1600

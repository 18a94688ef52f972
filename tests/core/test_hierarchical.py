"""The hierarchical product against dense matrices, and the answers that rest on it against exact ones."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.core import Kernel, KernelMatrix, Options, likelihood, logdet
from app.core.kernels.parameters import parameters
from app.core.operators.cluster_tree import cluster_trees
from app.core.operators.hierarchical_product import HierarchicalProduct
from app.core.operators.kernel import KernelOperator
from app.core.operators.products import Accuracy
from app.core.operators.skeletons import Skeletons
from tests.calibration import formulas
from tests.calibration.kernel_oracles import Rings
from tests.core.support import limited
from tests.oracles import as_kernel, covers, derivatives
from tests.support import answer, as_file, store

MATERN = {"type": "matern", "nu": 1.5, "lengthscale": 0.5}
ROUGH = {"type": "matern", "nu": 0.5, "lengthscale": [0.3, 1.0, 2.0]}
ADDITIVE = {
    "type": "sum",
    "kernels": [MATERN | {"lengthscale": np.roll([1, 1e9, 1e9], k).tolist()} for k in (0, 1)],
}
KERNELS = [
    MATERN,
    ROUGH,
    ADDITIVE,
    {"type": "rbf", "lengthscale": 0.2},
    {"type": "rational_quadratic", "alpha": 0.5, "lengthscale": 0.05},
    {"type": "product", "kernels": [ROUGH, {"type": "periodic", "period": 0.7, "lengthscale": [1, 2, 2]}]},
    {"type": "sum", "kernels": [{"type": "linear", "offset": 1, "lengthscale": 9}, ROUGH, MATERN]},
]


def plane(rng, n):
    return rng.random((n, 3)) * [2, 1, 0]


def solid(rng, n):
    return rng.random((n, 3))


def sphere(rng, n):
    points = rng.standard_normal((n, 3))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def towns(rng, n):
    """With sizes over three decades, and strays."""
    town = rng.zipf(1.4, n) % 20
    return plane(rng, 20)[town] + rng.standard_t(2, (n, 3)) * [1, 1, 0] * 10 ** rng.uniform(-4, -1, (20, 1))[town]


def track(rng, n):
    heading = np.cumsum(rng.normal(0, 0.1, n))
    return np.cumsum(np.column_stack([np.cos(heading), np.sin(heading), 0 * heading]), axis=0) * 5 / n


def stations(rng, n):
    """Each is repeated many times."""
    return plane(rng, 300)[rng.zipf(1.2, n) % 300]


SHAPES = [plane, solid, sphere, towns, track, stations]


def hierarchy(spec, points, error, *, derivatives=False):
    H = KernelOperator(KernelMatrix(as_kernel(spec), points))
    moving = sorted(parameters(H.kernel), key=lambda each: each.name) if derivatives else []
    return H, moving, [Skeletons(tree, H.precision, error, moving) for tree in cluster_trees(H.formula, H.places)]


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.sampled_from(KERNELS),
    st.sampled_from(SHAPES),
    st.integers(1, 1500),
    st.sampled_from([1, 16, 21, 70]),
    st.floats(-9, -3),
    st.integers(0, 2**32),
)
def test_products_are_as_accurate_as_they_aim_to_be(spec, shape, n, columns, digits, seed):
    rng, error = np.random.default_rng(seed), 10**digits
    H, moving, parts = hierarchy(spec, points := shape(rng, n), error, derivatives=columns == 16)
    product, block, ordered = (
        HierarchicalProduct(parts, H.precision, H.precision),
        rng.standard_normal((n, columns)),
        points[H.order],
    )
    slopes = formulas.log_slopes(spec, ordered[:, None], ordered)[1:] if moving else []
    for parameter, dense in zip(
        [None, *moving], [formulas.entries(spec, ordered[:, None], ordered), *slopes], strict=True
    ):
        missed = product.multiply(block, parameter) - dense @ block
        assert np.sqrt(np.mean(missed**2)) < (20 if parameter else 5) * error


@pytest.mark.parametrize("seed", range(6))
def test_no_row_is_left_with_a_large_error(seed):
    """A fast track near its mirror images leaves a few far points that are much nearer than the rest."""
    rng, spec = np.random.default_rng(seed), {"type": "matern", "nu": 2.5, "lengthscale": 0.1}
    path = np.cumsum(np.cumsum(rng.standard_normal((900, 2)), axis=0), axis=0)
    points = np.vstack([(path / np.ptp(path) + 1e-3) * [a, b] for a in (1, -1) for b in (1, -1)])
    H, _, parts = hierarchy(spec, points, 1e-10)
    block, ordered = rng.standard_normal((H.n, 16)), points[H.order]
    found = HierarchicalProduct(parts, H.precision, H.precision).multiply(block)
    missed = found - formulas.entries(spec, ordered[:, None], ordered) @ block
    assert np.sqrt(np.mean(missed**2, axis=1)).max() < 20e-10


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_matrix_is_symmetric_and_the_same_on_any_number_of_threads(dtype):
    found = []
    for threads in (1, 2):
        with limited(threads=lambda threads=threads: threads):
            H, _, parts = hierarchy(MATERN, towns(np.random.default_rng(0), 5000), 1e-2)
            block = np.random.default_rng(1).standard_normal((5000, 16)).astype(dtype)
            found.append(HierarchicalProduct(parts, H.at_precision(dtype), H.precision).multiply(block))
    assert np.array_equal(*found)
    forms, exact = (block.T @ image.astype(float) for image in (found[0], H.multiply(block.astype(float))))
    assert np.abs(forms - forms.T).max() < np.abs(forms - exact).max() * (0.1 if dtype == np.float32 else 1e-8)


@pytest.mark.parametrize(
    ("spec", "shape"), [*((MATERN, each) for each in SHAPES if each != solid), (ADDITIVE, plane)]
)
def test_the_entries_grow_as_the_points_do(spec, shape):
    def entries(n):
        parts = hierarchy(spec, shape(np.random.default_rng(0), n), 1e-4)[2]
        return sum(bundle.entries for part in parts for bundle in part.bundles) / n

    assert entries(32_000) < min(1.6 * entries(8000), 800)


@pytest.mark.parametrize(
    ("kernel", "shape", "expected"),
    [
        (Kernel("matern", 0.3), (20_000, 2), "hierarchical"),
        (Kernel("matern", 0.3), (20_000, 3), "hierarchical"),
        (Kernel("matern", 0.3), (500, 2), "tiled"),
        (Kernel("matern", 0.3), (20_000, 8), "tiled"),
        (Kernel("rbf", 0.001), (20_000, 2), "tiled"),
    ],
)
def test_the_cheaper_product_is_taken(kernel, shape, expected):
    H = KernelOperator(KernelMatrix(kernel, np.random.default_rng(0).random(shape)))
    assert H.products.cheapest(H.precision, Accuracy(1e-3, 1e-4), 10).name == expected
    assert H.products.cheapest(H.precision, Accuracy(1e-3), 10).name == "tiled"


@pytest.fixture(scope="module")
def disc():
    return Rings(MATERN | {"variance": 2.0}, np.random.default_rng(0).uniform(-1, 1, (100, 2)), 90, 0.01)


def test_every_question_takes_it(client, disc):
    y = disc.sample(np.random.default_rng(1))
    body = {
        "kernel": disc.kernel,
        "points": store(client, "points", as_file(disc.points)),
        "confidence": 0.9999,
        "seed": 0,
    }
    for fields in (
        {"rtol": 1e-4},
        {},
        {"method": "slq"},
        {"method": "low-rank"},
        {"method": "mixed", "rtol": 1e-2},
    ):
        result = answer(client, body, shift=0.01, **fields)
        assert (result["diagnostics"]["product"], covers(result, *disc.logdet(0.01))) == ("hierarchical", True)
    for fields in ({"rtol": 1e-3}, {"budget": 100}):
        results = client.post("/v1/sweep", json=body | fields | {"shifts": [0.01, 0.1, 1]}).json()["results"]
        assert results[0]["diagnostics"]["product"] == results[2]["diagnostics"]["product"] == "hierarchical"
        assert all(covers(result, *disc.logdet(result["shift"])) for result in results)
    body |= {"shift": 0.01, "gradient": True, "rtol": 1e-3}
    for route, observed, factor in (("logdet", None, 1), ("gp/likelihood", y, -0.5)):
        result = client.post(f"/v1/{route}", json=body | ({} if observed is None else {"y": y.tolist()})).json()
        (truth, _), slopes = disc.fit(observed, gradient=True)
        assert (result["diagnostics"]["product"], result["converged"]) == ("hierarchical", True)
        assert covers(result, factor * (truth + (observed is not None) * disc.n * np.log(2 * np.pi)))
        values, errors = derivatives(result)
        assert (np.abs(values - [factor * slope.value for slope in slopes.values()]) < 4 * errors).all()


@pytest.mark.parametrize("coarser", [30, 1e3, 1e5, 1e12])
@pytest.mark.parametrize("fields", [{"rtol": 1e-4}, {"rtol": 1e-4, "budget": 400}, {}])
def test_a_far_field_that_misses_its_aim_is_counted_or_made_again(monkeypatch, disc, coarser, fields):
    build = Skeletons.__init__
    monkeypatch.setattr(
        Skeletons, "__init__", lambda it, tree, exact, error, *rest: build(it, tree, exact, error * coarser, *rest)
    )
    result = logdet(
        KernelMatrix(as_kernel(disc.kernel), disc.points), Options(shift=0.01, seed=0, confidence=0.9999, **fields)
    )
    assert result.interval[0] <= disc.logdet(0.01).value <= result.interval[1]
    assert result.converged or "budget" in fields


def test_a_plan_keeps_the_likelihood_smooth(disc):
    y, options = disc.sample(np.random.default_rng(1)), {"shift": 0.01, "seed": 0}

    def at(lengthscale, **fields):
        return likelihood(
            KernelMatrix(Kernel("matern", lengthscale, 2.0), disc.points), y, Options(**options, **fields)
        )

    plan = at(0.5).plan
    results = [at(lengthscale, plan=plan) for lengthscale in 0.5 + 1e-4 * np.arange(6)]
    assert {result.diagnostics.product for result in results} == {"hierarchical"}
    assert np.abs(np.diff([result.log_likelihood for result in results], 3)).max() < 0.01

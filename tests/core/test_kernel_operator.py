"""The fused product and the entries, against scikit-learn's dense matrices."""

import numpy as np
import pytest
import scipy.special
from hypothesis import given, settings
from hypothesis import strategies as st

from app.core import Kernel, KernelMatrix
from app.core.kernels.parameters import parameters
from app.core.operators.kernel import KernelOperator
from app.errors import InputError
from tests.calibration import formulas
from tests.oracles import as_kernel, kernel_matrix

SCALES = [0.7, 2.0, 1.3]
LEAVES = [
    {"type": "rbf", "lengthscale": SCALES, "variance": 2.5},
    *({"type": "matern", "nu": nu, "lengthscale": SCALES} for nu in (0.05, 0.5, 0.8, 1, 1.5, 2.5, 3.5, 7.9, 8, 15)),
    *({"type": "rational_quadratic", "alpha": alpha, "lengthscale": SCALES} for alpha in (0.02, 1, 40)),
    {"type": "periodic", "period": 1.7, "lengthscale": 0.8},
    {"type": "periodic", "period": 1.7, "lengthscale": SCALES},
    {"type": "linear", "lengthscale": SCALES},
    {"type": "linear", "offset": 2, "variance": 0.1},
    {"type": "polynomial", "lengthscale": SCALES},
    {"type": "polynomial", "degree": 2, "offset": 0.5},
]
KERNELS = st.recursive(
    st.sampled_from(LEAVES),
    lambda parts: st.fixed_dictionaries(
        {
            "type": st.sampled_from(["sum", "product"]),
            "kernels": st.lists(parts, min_size=1, max_size=3),
            "variance": st.floats(0.1, 3),
        }
    ),
    max_leaves=6,
)


def build(spec, points):
    operator = KernelOperator(KernelMatrix(as_kernel(spec), points))
    return operator, kernel_matrix(spec, points[operator.order])


def entries(operator):
    out = np.empty((operator.n, operator.n))
    operator.read(0, 0, out)
    return out


@pytest.mark.parametrize("spec", LEAVES, ids=str)
def test_entries_agree_with_scikit_learn_in_both_precisions(spec):
    points = np.random.default_rng(0).standard_normal((150, 3))
    points[140:] = points[:10]
    operator, expected = build(spec, points)
    scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    assert np.abs((entries(operator) - expected) / scale).max() < 5e-14
    np.testing.assert_allclose(operator.diagonal, expected.diagonal(), rtol=1e-14)
    single = operator.products.tiled(operator.at_precision(np.float32)).multiply(np.eye(150, dtype=np.float32))
    assert np.abs((single - expected) / scale).max() < 5e-6


@settings(max_examples=40, deadline=None, derandomize=True)
@given(KERNELS, st.integers(1, 700), st.sampled_from([1, 7, 16, 17, 130]), st.integers(0, 2**32))
def test_products_of_any_sum_or_product_agree_with_the_dense_matrix(spec, n, columns, seed):
    rng = np.random.default_rng(seed)
    operator, expected = build(spec, rng.standard_normal((n, 3)))
    block = rng.standard_normal((n, columns))
    error = np.linalg.norm(operator.multiply(block) - expected @ block)
    assert error <= 1e-13 * np.linalg.norm(expected) * np.linalg.norm(block)
    assert operator.work.matvecs == columns


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.sampled_from([leaf for leaf in LEAVES if leaf.get("lengthscale") == SCALES and leaf.get("nu", 0) < 7]),
    st.floats(0, 9),
    st.floats(0, 12),
    st.floats(-9, 0),
    st.integers(0, 2**32),
)
def test_entries_keep_within_their_bound_at_any_extent_and_offset(spec, extent, offset, closeness, seed):
    rng, spec = np.random.default_rng(seed), {"offset": 0} | spec if spec["type"] == "linear" else spec
    points = np.repeat(10**offset + 10**extent * rng.random((16, 3)), 4, axis=0)
    points += 10 ** rng.uniform(closeness, 0, (64, 1)) * rng.standard_normal((64, 3))
    spec = {"offset": 1.0, "degree": 3} | spec if spec["type"] == "polynomial" else spec
    operator = KernelOperator(KernelMatrix(as_kernel(spec), points))
    ordered = points[operator.order]
    expected = formulas.entries(spec, ordered[:, None], ordered)
    scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    assert np.abs((entries(operator) - expected) / scale).max() < operator.entry_error + 1e-14 < 1e-12
    if scale.max() < 1e12:
        single = operator.at_precision(np.float32)
        found = operator.products.tiled(single).multiply(np.eye(64, dtype=np.float32))
        assert np.abs((found - expected) / scale).max() < single.entry_error
        assert single.entry_error < 1e-4 or spec.get("nu", 1) < 0.5


@settings(max_examples=80, deadline=None, derandomize=True)
@given(KERNELS.filter(lambda spec: "'lengthscale': 0.8" not in str(spec)), st.floats(0, 7), st.integers(0, 2**32))
def test_derivatives_of_any_sum_or_product_agree_with_their_formulas(spec, extent, seed):
    def whole(term):
        given = {name: value for name, value in vars(as_kernel(term)).items() if value is not None}
        return given | ({"kernels": list(map(whole, term["kernels"]))} if "kernels" in term else {})

    rng, spec = np.random.default_rng(seed), whole(spec)
    points = np.repeat(rng.random((4, 3)) * 10**extent * ("offset" not in str(spec)), 16, axis=0)
    points += rng.standard_normal((64, 3))
    points[-3:] = points[:3]
    operator = KernelOperator(KernelMatrix(as_kernel(spec), points))
    ordered, found = points[operator.order], sorted(parameters(operator.kernel), key=lambda each: each.name)
    scale = np.sqrt(np.outer(operator.diagonal, operator.diagonal))
    for parameter, expected in zip(found, formulas.log_slopes(spec, ordered[:, None], ordered)[1:], strict=True):
        for dtype, error in ((np.float64, 2e-12), (np.float32, 1e-4))[: 1 + (scale.max() < 1e12)]:
            slope = operator.products.tiled(operator.at_precision(dtype)).multiply(
                np.eye(64, dtype=dtype), parameter
            )
            assert np.abs((slope - expected) / scale).max() < error


@pytest.mark.parametrize("nu", [0.3, 1.0, 6.5, 30.0])
def test_the_matern_table_holds_at_every_scale_of_distance(nu):
    points = np.concatenate([[0], np.geomspace(1e-8, 300, 400), -np.geomspace(1e-8, 300, 400)])
    operator = KernelOperator(KernelMatrix(Kernel("matern", nu=nu), points))
    ordered = points[operator.order]
    z = np.sqrt(2 * nu) * np.abs(ordered[ordered != 0])
    expected = 2 ** (1 - nu) / scipy.special.gamma(nu) * z**nu * scipy.special.kv(nu, z)
    np.testing.assert_allclose(entries(operator)[ordered == 0][0, ordered != 0], expected, rtol=0, atol=5e-14)


def test_matern_tends_to_rbf_where_the_bessel_form_overflows():
    points = np.random.default_rng(0).standard_normal((60, 2))
    operator = KernelOperator(KernelMatrix(Kernel("matern", nu=1e9), points))
    np.testing.assert_allclose(entries(operator), kernel_matrix({"type": "rbf"}, points[operator.order]), atol=1e-9)


@pytest.mark.parametrize(
    "spec",
    [
        {"type": "rbf"},
        {"type": "matern", "nu": 0.5},
        {"type": "rational_quadratic", "alpha": 3},
        {"type": "product", "kernels": [{"type": "rbf"}, {"type": "linear", "lengthscale": 50}]},
        {"type": "sum", "kernels": [{"type": "rbf"}, {"type": "matern", "lengthscale": [2, 0.5]}]},
    ],
    ids=str,
)
def test_skipped_tiles_stay_within_their_reported_bound(spec):
    operator, expected = build(spec, np.random.default_rng(0).uniform(0, 60, (1500, 2)))
    product = operator.products.tiled(operator.precision, 1e-3)
    missing = np.linalg.norm(product.multiply(np.eye(1500)) - expected)
    assert product.tiling.entries < 0.4 * 1500**2
    assert missing <= product.tiling.skipped + 1e-11
    assert product.tiling.skipped <= 1e-3


@pytest.mark.parametrize(
    ("kernel", "points", "words"),
    [
        ({"type": "rbf", "lengthscale": [1, 2, 3]}, [[0, 1]], "3 values but the points have 2 columns"),
        ({"type": "rbf", "nu": 1}, [0], "`kernel.nu` has no meaning"),
        ({"type": "rbf", "lengthscale": 0}, [0], "above 0"),
        ({"type": "sum"}, [0], "needs `kernels`"),
        ({"type": "rbf"}, [[0, 1], [2]], "same count"),
        ({"type": "rbf"}, [[0, 1], [2, np.nan]], "Point 2, column 2"),
    ],
)
def test_bad_kernels_and_points_are_refused_by_name(kernel, points, words):
    with pytest.raises(InputError, match=words):
        KernelOperator(KernelMatrix(as_kernel(kernel), points))

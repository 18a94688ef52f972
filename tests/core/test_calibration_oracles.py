"""The calibration benchmark's oracles against plainer algebra, and its verdicts on made-up answers."""

import numpy as np
import pytest
import scipy.sparse

from benchmarks.rings import exact_logdet, rings
from tests.calibration import graphs
from tests.calibration.formulas import entries
from tests.calibration.kernel_oracles import Clusters, Features, Lattice, Line, Rings
from tests.calibration.matrix_oracles import DirectedWeights, Factorised, RegularWeights, Spectrum, SymmetricWeights
from tests.calibration.scoring import Score, verdicts
from tests.oracles import dense_fit

RBF = {"type": "rbf", "lengthscale": 1.3, "variance": 2.0}
MATERN = {"type": "matern", "nu": 1.5, "lengthscale": 0.7, "variance": 3.0}
LEAVES = [
    RBF | {"lengthscale": [0.5, 2.0]},
    *(MATERN | {"nu": nu} for nu in (0.5, 0.8, 1.5, 2.5, 3.2)),
    {"type": "rational_quadratic", "alpha": 0.6, "lengthscale": 0.4},
    {"type": "periodic", "period": 0.7, "lengthscale": [1.0, 2.0]},
    {"type": "linear", "offset": 1.0, "lengthscale": 2.0},
    {"type": "polynomial", "degree": 3, "offset": 1.0, "lengthscale": 3.0},
]
NESTED = {"type": "product", "variance": 0.5, "kernels": [RBF, {"type": "sum", "kernels": [MATERN, LEAVES[-3]]}]}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("shape", ["disc", "sphere"])
@pytest.mark.parametrize("n", [400, 441])
def test_the_long_range_benchmarks_oracle(shape, n):
    subject = rings(shape, n)
    assert exact_logdet(subject) == pytest.approx(as_dense(subject).logdet(subject.shift).value, rel=1e-10)


def as_dense(subject):
    return Clusters(subject.kernel, subject.points[None], subject.shift)


def assert_agree(first, second):
    assert abs(first.value - second.value) <= first.slack + second.slack < 1e-6 * abs(first.value)


@pytest.mark.parametrize("kernel", [*LEAVES, NESTED])
def test_formulas_and_their_derivatives_match_scikit_learn(kernel, rng):
    points, y = rng.standard_normal((50, 2)), rng.standard_normal(50)
    truth, slopes = Clusters(kernel, points[None], 0.1).fit(y, gradient=True)
    value, differences = dense_fit(kernel, points, 0.1, y)
    assert truth.value == pytest.approx(value, rel=1e-10)
    assert [slope.value for slope in slopes.values()] == pytest.approx(differences, rel=1e-5)


@pytest.mark.parametrize("kernel", [MATERN, {"type": "periodic", "period": 0.75, "lengthscale": 0.3}])
def test_entries_lose_nothing_far_from_the_origin(kernel, rng):
    near = rng.integers(4096, size=(30, 1)) / 1024
    far = near + 3e9
    assert np.array_equal(entries(kernel, far[:, None], far), entries(kernel, near[:, None], near))


@pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-18, reason="needs extended precision")
@pytest.mark.parametrize("shift", [1e-2, 1e-6, 2e-10])
def test_slack_bounds_the_rounding_and_is_not_far_above_it(shift, rng):
    points = rng.standard_normal((200, 2))
    oracle = Clusters(RBF, points[None], shift)
    y = oracle.sample(rng)
    truth, slopes = oracle.fit(y, gradient=True)

    long = points.astype(np.longdouble)
    squares = np.sum((long[:, None] - long) ** 2, axis=2) / np.longdouble(1.3) ** 2
    matrix = 2 * np.exp(-squares / 2)
    table, logdet = np.hstack([matrix + shift * np.eye(200), np.eye(200), y[:, None]]), 0
    for k in range(200):
        logdet += np.log(table[k, k])
        pivot_row = table[k] / table[k, k]
        table -= np.outer(table[:, k], pivot_row)
        table[k] = pivot_row
    solved = table[:, -1]
    weights = table[:, 200:-1] - np.outer(solved, solved)
    exact = [logdet + solved @ y, weights.trace(), np.sum(weights * matrix) / 2]
    exact.append(np.sum(weights * matrix * squares) / 1.3)

    errors = [abs(t.value - e) / t.slack for t, e in zip([truth, *slopes.values()], exact, strict=True)]
    assert 1e-3 < max(errors) < 1


def test_block_oracles_match_the_dense_one(rng):
    groups = 1e9 + 1e3 * np.arange(7)[:, None, None] + rng.random((7, 20, 2))
    for subject in Clusters(MATERN, groups, 1e-3), Rings(MATERN, rng.standard_normal((15, 3)), 12, 1e-3):
        y = subject.sample(rng)
        (truth, slopes), (dense, dense_slopes) = (s.fit(y, gradient=True) for s in (subject, as_dense(subject)))
        assert_agree(truth, dense)
        for name, slope in dense_slopes.items():
            assert_agree(slopes[name], slope)
        # For a draw from the model, yᵀ·K⁻¹·y is χ² with n degrees of freedom.
        assert abs(truth.value - subject.logdet(1e-3).value - subject.n) < 4 * np.sqrt(2 * subject.n)


@pytest.mark.parametrize("shift", [1.0, 1e-7])
def test_value_oracles_match_the_dense_one(shift, rng):
    linear = {"type": "linear", "offset": 0.0, "lengthscale": 2.0, "variance": 0.3}
    for subject in (
        Line(MATERN, 1.7e9 + np.cumsum(rng.exponential(1, 300))[:, None], shift),
        Lattice(RBF | {"lengthscale": [0.8, 4.0]}, [1e8 + np.arange(11), np.arange(17.0)], shift),
        Features(linear, rng.standard_normal((100, 4)), shift),
    ):
        assert_agree(subject.logdet(shift), as_dense(subject).logdet(shift))


def test_the_derivatives_of_a_lattice_match_dense_algebra():
    subject = Lattice(RBF | {"lengthscale": [0.8, 4.0]}, [1e8 + np.arange(11), np.arange(17.0)], 1e-3)
    slopes, dense = (oracle.fit(gradient=True)[1] for oracle in (subject, as_dense(subject)))
    assert slopes.keys() == dense.keys()
    for name in dense:
        assert_agree(slopes[name], dense[name])


def test_graph_spectra_match_factorisation():
    joined = graphs.product(graphs.grid([3]).times(2.0**-10), graphs.circulant(30, np.array([1, 7, 7, 12])))
    laplacian, eigenvalues = graphs.union(joined, graphs.hypercube([1, 2, 0.5]), graphs.grid([4, 3], free=False))
    (truth, slopes), (dense, dense_slopes) = (
        oracle.fit(gradient=True)
        for oracle in (Spectrum(laplacian, eigenvalues, 1e-5), Factorised(laplacian, 1e-5))
    )
    assert_agree(truth, dense)
    assert_agree(slopes["shift"], dense_slopes["shift"])


def test_spatial_oracles_match_lu(rng):
    ring = graphs.circulant(40, np.array([1, 5]))
    regular = RegularWeights(4 * scipy.sparse.eye_array(40) - ring.laplacian, 1 - ring.eigenvalues / 4, True)
    half = rng.random((40, 40))
    for subject in regular, SymmetricWeights(scipy.sparse.csr_array(half + half.T)):
        for end in subject.ends:
            assert_agree(subject.logdet(0.9999 * end), DirectedWeights(subject.matrix).logdet(0.9999 * end))


def made_up(rng, spoil):
    """1,000 problems in ten families with intervals of 2.3 standard errors, of which one family is spoiled."""
    records = []
    for number in np.repeat(np.arange(1000), 3).tolist():
        value = rng.standard_normal()
        answer = {"name": 0, "value": value, "truth": 0, "slack": 0, "std_error": 1, "strategy": "fsai"}
        answer |= {"interval": [value - 2.3, value + 2.3], "converged": True}
        slope = answer | {"std_error": 1.2}
        record = {"number": number, "family": str(number % 10), "status": 200, "singular": False, "warnings": []}
        records.append(record | {"values": [answer], "slopes": [slope]})
        if number % 10 == 0:
            spoil(records[-1], answer, slope)
    return Score(records)


@pytest.mark.parametrize(
    ("spoil", "missed"),
    [
        (lambda record, answer, slope: None, []),
        (lambda record, answer, slope: answer.update(truth=1.3), ["Families"]),
        (lambda record, answer, slope: record["number"] or answer.update(truth=20), ["half-widths out"]),
        (lambda record, answer, slope: record["number"] or answer.update(truth=20, converged=False), []),
        (lambda record, answer, slope: slope.update(std_error=0.3), ["3 standard errors"]),
        (lambda record, answer, slope: slope.update(std_error=0, strategy="exact"), ["Exact derivatives"]),
        (lambda record, answer, slope: record.update(singular=True), ["no warning"]),
    ],
)
def test_each_fault_misses_its_own_target(spoil, missed, rng):
    found = [verdict.target for verdict in verdicts(made_up(rng, spoil)) if not verdict.met]
    assert len(found) == len(missed)
    assert all(words in target for words, target in zip(missed, found, strict=True))

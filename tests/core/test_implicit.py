"""The library on a SciPy LinearOperator."""

import numpy as np
import pytest
from scipy.sparse import eye_array
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from app.core import Options, logdet
from app.errors import InputError
from tests.oracles import dense_logdet, grid_laplacian, kernel_matrix

KERNEL = kernel_matrix({"type": "matern"}, np.random.default_rng(0).random((700, 2)) * 3)
MESH, EIGENVALUES = grid_laplacian((20, 20, 20))


def counted(matrix):
    """With a matvec alone, which spoils its argument."""
    calls = []

    def matvec(x):
        calls.append(None)
        result, x[:] = matrix @ x, np.nan
        return result

    return LinearOperator(matrix.shape, matvec, dtype=float), calls


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"budget": 110},
        {"budget": 700},
        {"rtol": 1e-2},
        {"rtol": 1e-9},
        {"method": "exact"},
        {"method": "slq"},
        {"method": "low-rank", "budget": 50},
    ],
)
def test_every_method_covers_the_truth_and_counts_its_products(options):
    operator, calls = counted(KERNEL)
    result = logdet(operator, Options(shift=0.1, seed=1, **options))
    assert result.interval[0] <= dense_logdet(KERNEL, 0.1) <= result.interval[1]
    assert result.diagnostics.matvecs == len(calls) <= options.get("budget", np.inf)
    assert result.converged or not options.keys() & {"rtol"}


@pytest.mark.parametrize("shift", [0, 0.5])
def test_a_large_operator_is_never_written_out(shift):
    result = logdet(aslinearoperator(MESH), Options(shift=shift, rtol=5e-3, seed=1))
    assert result.interval[0] <= np.log(EIGENVALUES + shift).sum() <= result.interval[1]
    assert result.converged
    assert result.diagnostics.matvecs < len(EIGENVALUES) / 3


def test_the_identity_which_hands_back_its_argument():
    identity = LinearOperator((900, 900), lambda x: x, matmat=lambda x: x, dtype=float)
    assert logdet(identity, Options(atol=1e-6)).logdet == pytest.approx(0, abs=1e-9)


def test_a_gradient_writes_it_out():
    result = logdet(aslinearoperator(KERNEL), Options(shift=0.1, gradient=True))
    assert result.gradient.shift.value == pytest.approx(np.linalg.inv(KERNEL + 0.1 * np.eye(700)).trace())


@pytest.mark.parametrize(
    ("matrix", "shift", "code"),
    [
        (np.tril(KERNEL), 1, "not_symmetric"),
        (KERNEL * 1j, 1, "invalid_matrix"),
        (KERNEL * np.nan, 1, "not_finite"),
        (KERNEL[:5], 1, "not_square"),
        (-KERNEL, 0.1, "not_positive_definite"),
        (MESH - 0.5 * eye_array(8000), 0, "not_positive_definite"),
    ],
    ids=range(6),
)
def test_refusals(matrix, shift, code):
    with pytest.raises(InputError) as caught:
        logdet(aslinearoperator(matrix), Options(shift=shift, seed=1))
    assert caught.value.code == code

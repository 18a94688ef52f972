"""The Gaussian sketch, against the textbook formulas."""

import numpy as np
import pytest

from app.core.operators.shifted import Shifted
from app.core.operators.stored import DenseOperator
from app.core.preconditioners.nystrom import Sketch
from app.core.runtime.clock import Clock
from app.core.solvers.detective import leave_one_out
from tests.oracles import with_spectrum

N = 120


def sketch_of(matrix, *ranks, shift=1.0):
    """The sketch, grown through these ranks, and every column it sent to the operator."""
    operator, sent = DenseOperator(matrix, shift), []
    multiply = operator.multiply
    operator.multiply = lambda block: sent.append(block.copy()) or multiply(block)
    sketch = Sketch(Shifted(operator, shift))
    rng = np.random.default_rng(3)
    for rank in ranks:
        sketch.grow(rank, rng, Clock())
    return sketch, np.hstack(sent)


def nystrom(A, omega):
    Y = A @ omega
    return Y @ np.linalg.solve(omega.T @ Y, Y.T)


@pytest.fixture(scope="module")
def A():
    return with_spectrum(500 / np.arange(1, N + 1) ** 2, np.random.default_rng(0))


@pytest.mark.parametrize("rank", [1, 12, 30])
def test_leave_one_out_equals_the_brute_force_loop(A, rank):
    sketch, omega = sketch_of(A, 30)
    residuals = [(A - nystrom(A, np.delete(omega[:, :rank], i, 1))) @ omega[:, i] for i in range(rank)]
    assert leave_one_out(sketch, rank) == pytest.approx(np.sqrt(np.mean(np.square(residuals).sum(1))), rel=1e-8)
    assert omega.shape[1] == 30


def test_leave_one_out_is_linear_in_h_over_shift(A):
    plain = leave_one_out(sketch_of(A, 30)[0], 20)
    assert leave_one_out(sketch_of(1000 * A, 30)[0], 20) == pytest.approx(1000 * plain, rel=1e-8)
    assert leave_one_out(sketch_of(A, 30, shift=0.01)[0], 20) == pytest.approx(100 * plain, rel=1e-8)


def test_a_grown_sketch_reuses_its_products_and_is_the_nystrom_preconditioner(A):
    sketch, omega = sketch_of(A, 10, 25, 40)
    assert omega.shape[1] == 40
    P, root = nystrom(A, omega) + np.eye(N), sketch.preconditioner()
    W = root.apply(np.eye(N))
    np.testing.assert_allclose(W @ P @ W, np.eye(N), atol=1e-9)
    assert root.logdet == pytest.approx(np.linalg.slogdet(P)[1], rel=1e-10)


@pytest.mark.parametrize("rank", [20, N - 1])
def test_a_rank_deficient_sketch_is_stable(rank):
    eigenvalues = np.concatenate([[1e9, 1e4, 1.0], np.zeros(N - 3)])
    matrix = with_spectrum(eigenvalues, np.random.default_rng(1))
    sketch, _ = sketch_of(matrix, rank)
    W = sketch.preconditioner().apply(np.eye(N))
    assert not sketch.indefinite
    np.testing.assert_allclose(np.linalg.eigvalsh(W @ (matrix + np.eye(N)) @ W), 1, atol=1e-3)

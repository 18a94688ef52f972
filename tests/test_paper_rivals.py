"""A comparison is worth little if the rival is wrongly built."""

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from benchmarks.paper import rivals


@pytest.fixture(autouse=True)
def one_thread():
    with threadpool_limits(1):
        yield


@pytest.mark.parametrize("rank", [20, 300])
def test_both_are_exact_for_a_low_rank_and_unbiased_otherwise(rank):
    eigenvalues = np.where(np.arange(300) < rank, 5 / np.arange(1, 301), 0)
    for estimate in (
        lambda rng: rivals.fun_nystrom_plus_plus(eigenvalues, 110, 12, rng),
        lambda rng: rivals.krylov_aware(eigenvalues, 110, rng),
    ):
        errors = (
            np.array([estimate(np.random.default_rng(seed)) for seed in range(30)]) - np.log1p(eigenvalues).sum()
        )
        assert abs(errors.mean()) < 4 * errors.std() / np.sqrt(30) + 1e-6
        assert errors.std() < (1e-6 if rank == 20 else 1)

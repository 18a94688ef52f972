"""The eigenvalues of A for the paper's six examples, from its recipes, and its a priori bounds."""

import numpy as np
import scipy.sparse

from tests.oracles import kernel_matrix, synthetic_spectra

N = 4000


def spectra():
    """Gaussian sketches and probes are invariant under rotation, so a diagonal matrix stands for each."""
    rng, index = np.random.default_rng(0), np.arange(1.0, N + 1)
    vectors = scipy.sparse.random_array((N, N), density=0.01, rng=rng, format="csr")
    weights = np.select([index <= 200, index <= 400, index <= 600], [1e2, 1, 1e-2], 1e-6) / index**2
    points = rng.standard_normal(N)
    recipes = {
        "gaps": (lambda: (vectors.multiply(weights) @ vectors.T).toarray(), 1e-6),
        "rbf": (lambda: kernel_matrix({"type": "rbf", "lengthscale": 5e-5**0.5}, points), 1e-2),
        "matern12": (lambda: kernel_matrix({"type": "matern", "nu": 0.5}, points), 1e-2),
        "matern32": (lambda: kernel_matrix({"type": "matern", "nu": 1.5}, points), 1e-4),
    }
    made = {name: np.maximum(np.linalg.eigvalsh(make())[::-1], 0) / mu for name, (make, mu) in recipes.items()}
    return synthetic_spectra() | made


def one_sample_bound(eigenvalues, ell):
    """The root of the theorem's bound on the squared mean error, at the best k + p = ℓ."""
    k, p, logs = _splits(eigenvalues, ell)
    tails = np.cumsum(eigenvalues[::-1])[::-1][k]
    spread = np.log1p(2 * np.e**2 * ell / (p**2 - 1) * tails + (1 + 2 * k / (p - 1)) * eigenvalues[k])
    return float(np.sqrt(2 * (1 + k / (p - 1)) * spread * logs).min())


def low_rank_bound(eigenvalues, rank):
    k, p, logs = _splits(eigenvalues, rank)
    return float(((1 + k / (p - 1)) * logs).min())


def _splits(eigenvalues, total):
    """Each k and p ≥ 2 with this sum, and Σ log(1 + λ) past the k-th eigenvalue."""
    k = np.arange(total - 1)
    return k, total - k, np.cumsum(np.log1p(eigenvalues[::-1]))[::-1][k]

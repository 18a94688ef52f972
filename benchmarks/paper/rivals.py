"""The paper's two rival methods for trace log(A + I), on a diagonal A and with its choice of their settings."""

import numpy as np
import scipy.linalg

from app.core.krylov.lanczos import Lanczos
from app.core.krylov.quadrature import integrate

STEPS = 10


def quadratic_forms(eigenvalues, probes, steps):
    lanczos = Lanczos(lambda block: (eigenvalues[:, None] + 1) * block, np.ascontiguousarray(probes))
    while lanczos.steps < steps and not lanczos.exhausted:
        lanczos.step()
    return integrate(lanczos, 0.0).upper


def unpreconditioned_steps(eigenvalues, budget):
    """The fewest steps whose error is truly under ‖log(A + I)‖_F·m/(ℓ + m); at most half the budget."""
    logs, probe = np.log1p(eigenvalues), np.random.default_rng(0).standard_normal((len(eigenvalues), 1))
    allowed = logs @ probe[:, 0] ** 2 + STEPS / budget * np.linalg.norm(logs)
    steps = 1
    while steps < budget // 2 and quadratic_forms(eigenvalues, probe, steps)[0] > allowed:
        steps += 1 + steps // 10
    return min(steps, budget // 2)


def fun_nystrom_plus_plus(eigenvalues, budget, steps, rng):
    """Persson and Kressner: half the budget on a Nyström Â, half on probes of log(A + I) − log(Â + I)."""
    count = max(1, budget // 2 // steps)
    omega = np.linalg.qr(rng.standard_normal((len(eigenvalues), budget - count * steps)))[0]
    nu = np.finfo(float).eps * np.linalg.norm(eigenvalues) * 10
    Y = (eigenvalues[:, None] + nu) * omega
    B = scipy.linalg.solve_triangular(np.linalg.cholesky(omega.T @ Y), Y.T, lower=True).T
    U, roots, _ = np.linalg.svd(B, full_matrices=False)
    logs, probes = np.log1p(np.maximum(roots**2 - nu, 0)), rng.standard_normal((len(eigenvalues), count))
    return logs.sum() + np.mean(quadratic_forms(eigenvalues, probes, steps) - logs @ (U.T @ probes) ** 2)


def krylov_aware(eigenvalues, budget, rng, block=4):
    """Chen and Hallman, algorithm 3.1: deflate the first q + 1 blocks of a block Krylov space, and probe once."""
    n, q = len(eigenvalues), max(0, (budget - (block + 1) * STEPS) // block)
    basis, newest = np.empty((block * (q + STEPS), n)), rng.standard_normal((block, n))
    for start in range(0, len(basis), block):
        # Noise at the level of rounding lets the space go on in new directions once it is exhausted.
        newest += 1e-15 * eigenvalues.max() * rng.standard_normal((block, n)) / np.sqrt(n)
        for _ in range(2):
            newest = np.linalg.qr((newest - newest @ basis[:start].T @ basis[:start]).T)[0].T
        basis[start : start + block], newest = newest, newest * eigenvalues
    values, vectors = np.linalg.eigh(basis * eigenvalues @ basis.T)
    kept = block * (q + 1)
    probe = rng.standard_normal((n, 1))
    probe -= basis[:kept].T @ (basis[:kept] @ probe)
    rest = (n - kept) * quadratic_forms(eigenvalues, probe / np.linalg.norm(probe), STEPS)[0]
    return np.square(vectors[:kept]).sum(axis=0) @ np.log1p(np.maximum(values, 0)) + rest

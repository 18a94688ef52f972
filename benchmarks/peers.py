"""Other ways to the same number. Each takes a finished matrix or points, and gives its answer and its seconds.

Imports are local, and each peer runs in a forked process, so that none inherits another's thread pool.
"""

import multiprocessing
import os
import warnings

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from scipy.spatial import KDTree

from benchmarks.harness import timed


def isolated(peer, matrix, limit, **settings):
    """The peer's answer and time; or a word for what went wrong, and None."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)

    def run():
        # Some peers print from native code.
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        sender.send(peer(matrix, **settings))

    process = context.Process(target=run)
    process.start()
    sender.close()
    try:
        return receiver.recv() if receiver.poll(limit) else (f"over {limit:.0f} s", None)
    except EOFError:
        return "crashed", None
    finally:
        process.kill()
        process.join()


def cholesky(matrix, block=12000):
    """SciPy's factorisation alone. Threaded OpenBLAS can crash on a large one, so that goes in blocks."""
    n, copy = len(matrix), np.array(matrix.T, order="F")
    total = seconds = 0.0
    width = -(-n // -(-n // block))
    edges = [slice(start, min(start + width, n)) for start in range(0, n, width)]

    def clocked(routine, *operands, **options):
        # Copying blocks to and fro is not the factorisation's work.
        nonlocal seconds
        operands = [np.asfortranarray(x) if isinstance(x, np.ndarray) else x for x in operands]
        value, elapsed = timed(lambda: routine(*operands, **options))
        seconds += elapsed
        return value

    blas = scipy.linalg.blas
    for k, pivot in enumerate(edges):
        factor = clocked(
            scipy.linalg.cholesky, copy[pivot, pivot], lower=True, overwrite_a=True, check_finite=False
        )
        total += 2 * np.log(factor.diagonal()).sum()
        below = [
            (rows, clocked(blas.dtrsm, 1.0, factor, copy[rows, pivot], side=1, lower=1, trans_a=1, overwrite_b=1))
            for rows in edges[k + 1 :]
        ]
        for index, (rows, left) in enumerate(below):
            copy[rows, rows] = clocked(blas.dsyrk, -1.0, left, 1.0, copy[rows, rows], lower=1, overwrite_c=1)
            for columns, right in below[:index]:
                update = (-1.0, left, right, 1.0, copy[rows, columns])
                copy[rows, columns] = clocked(blas.dgemm, *update, trans_b=1, overwrite_c=1)
    return total, seconds


def baseline():
    """The seconds of a dense Cholesky factorisation of 20,000 rows."""
    return isolated(cholesky, np.eye(20_000) + 1e-3, 3600)[1]


def gpboost(points, shift, nu, lengthscale, neighbours, **_):
    """Twice the negative log-likelihood of zeros is the log-determinant, but for a constant."""
    import gpboost as library

    def evaluate():
        settings = {"gp_approx": "vecchia", "num_neighbors": neighbours}
        model = library.GPModel(gp_coords=points, cov_function="matern", cov_fct_shape=nu, **settings)
        return model.neg_log_likelihood(np.array([shift, 1, lengthscale]), np.zeros(len(points)))

    value, seconds = timed(evaluate)
    return 2 * value - len(points) * np.log(2 * np.pi), seconds


def gpboost_fit(table, nu, covariates, in_time=False):
    """The variance, lengthscales and noise; and its own likelihood. The last columns are any time, and then y."""
    import gpboost as library

    def fit():
        kind, points = "matern_space_time" if in_time else "matern", np.roll(table[:, :-1], int(in_time), axis=1)
        model = library.GPModel(gp_coords=points, cov_function=kind, cov_fct_shape=nu, gp_approx="vecchia")
        model.fit(table[:, -1].copy(), X=np.column_stack([np.ones(len(table)), covariates]))
        noise, variance, *scales = np.ravel(model.get_cov_pars(format_pandas=False))
        return np.array([variance, *scales[::-1], noise]), -model.get_current_neg_log_likelihood()

    return timed(fit)


def higp(points, shift, lengthscale, **_):
    """Matérn 3/2, by its likelihood of nearly zero labels. It takes the parameters through a softplus."""
    import higp_cext as library

    def evaluate():
        labels = np.full(len(points), 1e-9)
        problem = library.gprproblem.setup(data=points.T.copy(), label=labels, kernel_type=2, seed=0)
        return problem.loss(np.log(np.expm1([lengthscale, 1, shift])))

    value, seconds = timed(evaluate)
    return 2 * value - len(points) * np.log(2 * np.pi), seconds


def george(points, shift, nu, lengthscale, **_):
    """Its solver halves the list of points, so they are put in the order of a k-d tree."""
    import george as library

    kernel = {0.5: library.kernels.ExpKernel, 1.5: library.kernels.Matern32Kernel}[nu]
    process = library.GP(kernel(lengthscale**2, ndim=points.shape[1]), solver=library.HODLRSolver)
    _, seconds = timed(lambda: process.compute(points[KDTree(points).indices], shift**0.5))
    return process.solver.log_determinant, seconds


def gpytorch(matrix, shift, rank=15, steps=20, probes=10, tolerance=1.0):
    """The defaults are GPyTorch's own. It gets float32, its usual and faster type."""
    import torch
    from gpytorch import settings
    from linear_operator import to_linear_operator

    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    kernel = torch.from_numpy(matrix.astype(np.float32))
    kernel.diagonal().sub_(shift)
    operator = to_linear_operator(kernel).add_diagonal(torch.tensor(shift))
    with (
        torch.no_grad(),
        settings.max_preconditioner_size(rank),
        settings.max_lanczos_quadrature_iterations(steps),
        settings.num_trace_samples(probes),
        settings.cg_tolerance(tolerance),
    ):
        return timed(lambda: float(operator.logdet()))


def imate(matrix, **settings):
    import imate as library

    matrix = scipy.sparse.csr_matrix(matrix) if scipy.sparse.issparse(matrix) else matrix.astype(np.float32)
    return timed(lambda: float(library.logdet(matrix, method="slq", seed=0, **settings)))


def splu(matrix):
    columns = scipy.sparse.csc_array(matrix)
    symmetric = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    factors, seconds = timed(lambda: scipy.sparse.linalg.splu(columns, **symmetric))
    return float(np.log(factors.U.diagonal()).sum()), seconds


def cholmod(matrix):
    import cvxopt
    from cvxopt import cholmod as library

    lower = scipy.sparse.tril(matrix, format="coo")
    given = cvxopt.spmatrix(lower.data, lower.row.astype(int), lower.col.astype(int), size=lower.shape)

    def factorise():
        factor = library.symbolic(given)
        library.numeric(given, factor)
        return 2 * float(np.log(library.diag(factor)).sum())

    return timed(factorise)

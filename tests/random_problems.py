"""Seeded problems of every kind that `auto` should be honest on, each with its exact answer."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from tests.oracles import as_coo, dense_logdet, grid_laplacian, kernel_matrix, random_graph


@dataclass(frozen=True)
class Problem:
    name: str
    body: dict
    truth: float

    @property
    def slack(self):
        """The oracle's own rounding: at small shifts it can exceed that of the routes it checks."""
        n = len(self.body["points"]) if "points" in self.body else self.body["matrix"]["n"]
        return 1e-15 * n / (self.body["shift"] or 1e-3)


def kernel_problem(rng, n):
    dimension = int(rng.choice([1, 2, 2, 3, 5, 10]))
    layout = str(rng.choice(["uniform", "normal", "clustered", "repeated", "near repeats"]))
    points = rng.uniform(-2, 2, (n, dimension)) if layout == "uniform" else rng.standard_normal((n, dimension))
    if layout == "clustered":
        cluster = rng.zipf(1.5, n) % 30
        points = points[cluster] + points * 10 ** rng.uniform(-3, -0.5, 30)[cluster, None]
    elif layout != "uniform" and layout != "normal":
        jitter = 1e-6 * rng.standard_normal(points.shape) if layout == "near repeats" else 0
        points[: n // 4] = points[rng.integers(n // 4, n // 3, n // 4)]
        points += jitter
    # From about one point spacing to more than the whole cloud.
    scale = np.exp(rng.uniform(np.log(3 * n ** (-1 / dimension)), np.log(4 * np.sqrt(dimension))))
    scales = {"lengthscale": (scale * 2 ** rng.uniform(-1, 1, dimension)).tolist()}
    leaves = {
        "rbf": {"type": "rbf"},
        **{f"matern {nu}": {"type": "matern", "nu": nu} for nu in (0.5, 1.5, 2.5, 1.1)},
        "rational quadratic": {"type": "rational_quadratic", "alpha": 0.7},
    }
    kernels = {name: leaf | scales for name, leaf in leaves.items()}
    periodic = {"type": "periodic", "period": 1.3, "lengthscale": [1.5] * dimension}
    kernels["sum"] = {
        "type": "sum",
        "kernels": [kernels["matern 1.5"], {"type": "polynomial", "degree": 2, "variance": 0.01}],
    }
    kernels["product"] = {"type": "product", "kernels": [kernels["rbf"], periodic]}
    name, shift = str(rng.choice(list(kernels))), 10 ** rng.uniform(-8, 0)
    return Problem(
        f"{name}, d = {dimension}, {layout}, lengthscale {scale:.2g}, shift {shift:.1e}",
        {"kernel": kernels[name], "points": points.tolist(), "shift": shift},
        dense_logdet(kernel_matrix(kernels[name], points), shift),
    )


def sparse_problem(rng, n):
    name, shift = (
        str(rng.choice(["mesh", "squared mesh", "scaled mesh", "graph", "gram"])),
        10 ** rng.uniform(-8, 0),
    )
    if "mesh" in name:
        matrix, eigenvalues = grid_laplacian([round((8 * n) ** (1 / 3)) + int(k) for k in rng.integers(-3, 4, 3)])
        if name == "squared mesh":
            matrix, eigenvalues = matrix @ matrix, eigenvalues**2
        truth = float(np.log(eigenvalues + shift).sum())
        if name == "scaled mesh":
            scale = scipy.sparse.diags_array(10 ** rng.uniform(-3, 4, len(eigenvalues)))
            matrix = scale @ (matrix + shift * scipy.sparse.eye_array(len(eigenvalues))) @ scale
            truth, shift = truth + 2 * float(np.log(scale.diagonal()).sum()), 0.0
    else:
        if name == "graph":
            matrix = random_graph(n, int(rng.integers(6, 20)), rng, spread=rng.uniform(0, 2))
        else:
            root = scipy.sparse.random_array((n, 3 * n), density=3 / n, rng=rng, data_sampler=rng.standard_normal)
            matrix = root @ root.T
        truth = dense_logdet(matrix, shift)
    return Problem(f"{name}, shift {shift:.1e}", {"matrix": as_coo(matrix), "shift": shift}, truth)


def random_problem(seed, n):
    """Every fourth is sparse. The tolerance is part of the problem."""
    rng = np.random.default_rng(seed)
    problem = (sparse_problem if seed % 4 == 3 else kernel_problem)(rng, n)
    rtol = float(rng.choice([1e-2, 1e-3, 1e-3, 1e-4]))
    return Problem(f"{problem.name}, rtol {rtol:g}", problem.body | {"rtol": rtol}, problem.truth)

"""Reproduce the paper's figures: methods against budget, the choice of β, its bounds, and growing kernels.

The service's own methods run through a real server. Each entry of --runs goes with that of --ranks, and likewise
--size-runs with --sizes. The paper used 100 runs everywhere.
"""

import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse
from threadpoolctl import threadpool_limits

from benchmarks.harness import arguments, ask, header, row
from benchmarks.paper import matrices, rivals
from benchmarks.plot import panels
from tests.inputs.writers import saved
from tests.support import serve, store

OURS = {
    "log-det-ective": {"method": "log-det-ective"},
    "one-sample": {"method": "one-sample"},
    "half-samples": {"method": "mixed", "alpha": 0.5},
    "low-rank": {"method": "low-rank"},
}
BETAS = {"β = 1/8": 1 / 8, "β = 1/4": 1 / 4, "β = 1/2": 1 / 2, "β = 7/8": 7 / 8}
GROWING = {
    "RBF, 5-D": ({"type": "rbf", "lengthscale": 2.5**0.5}, 5),
    "Matérn 5/2, 3-D": ({"type": "matern", "nu": 2.5}, 3),
}


def mean_error(estimate, truth, runs):
    with ThreadPoolExecutor(2) as threads:
        return float(np.mean(np.abs(np.array(list(threads.map(estimate, range(runs)))) / truth - 1)))


def by_server(server, body, seed):
    """trace log(A + I)."""
    result = ask(server, body | {"seed": seed})
    return result["logdet"] - result["n"] * np.log(body["shift"])


def at_budget(server, matrix, eigenvalues, ell, runs):
    budget, truth = ell + rivals.STEPS, np.log1p(eigenvalues).sum()
    steps = rivals.unpreconditioned_steps(eigenvalues, budget)
    requests = (
        OURS
        | {"SLQ": {"method": "slq", "lanczos_steps": steps}}
        | {name: {"beta": beta} for name, beta in BETAS.items()}
    )
    methods = {
        name: partial(by_server, server, {"matrix": matrix, "shift": 1, "budget": budget} | fields)
        for name, fields in requests.items()
    }
    methods["funNys++"] = lambda seed: rivals.fun_nystrom_plus_plus(
        eigenvalues, budget, steps, np.random.default_rng(seed)
    )
    methods["Krylov-aware"] = lambda seed: rivals.krylov_aware(eigenvalues, budget, np.random.default_rng(seed))
    return {name: mean_error(method, truth, runs) for name, method in methods.items()} | {
        "one-sample bound": matrices.one_sample_bound(eigenvalues, ell) / truth,
        "low-rank bound": matrices.low_rank_bound(eigenvalues, budget) / truth,
    }


def at_size(server, kernel, dimension, n, runs):
    points = store(
        server.client, "points", saved(np.save, np.random.default_rng(n).standard_normal((n, dimension)))
    )
    body = {"points": points, "kernel": kernel, "shift": 0.01}
    truth = by_server(server, body | {"method": "exact"}, 0)
    steps = {name: {} if name == "low-rank" else {"lanczos_steps": 20} for name in OURS}
    return {
        name: mean_error(
            partial(by_server, server, body | fields | steps[name] | {"budget": n // 10 + 20}), truth, runs
        )
        for name, fields in OURS.items()
    }


def tabulate(results, x):
    names = list(next(iter(next(iter(results.values())).values())))
    header("Matrix", x, *names)
    for matrix, by_x in results.items():
        for value, errors in by_x.items():
            row(matrix, value, *(f"{error:.1e}" for error in errors.values()))
    print()


def main():
    options = arguments(
        __doc__,
        ranks=[100, 200, 400, 800],
        runs=[10, 8, 4, 2],
        sizes=[1000, 2000, 4000, 10000],
        size_runs=[8, 6, 4, 2],
        out="docs",
    )
    spectra, budgets, sizes = matrices.spectra(), {}, {}
    rivals.quadratic_forms(np.arange(3.0), np.ones((3, 1)), 2)
    with serve() as server, threadpool_limits(1):
        for name, eigenvalues in spectra.items():
            matrix = store(
                server.client, "matrix", saved(scipy.sparse.save_npz, scipy.sparse.diags_array(eigenvalues))
            )
            cells = zip(options.ranks, options.runs, strict=True)
            budgets[name] = {
                ell + rivals.STEPS: at_budget(server, matrix, eigenvalues, ell, runs) for ell, runs in cells
            }
            print(name, "done", file=sys.stderr, flush=True)
        tabulate(budgets, "Budget")
        methods = {name: name for name in (*OURS, "SLQ", "funNys++", "Krylov-aware")}
        betas = dict(
            sorted(
                ({name: name for name in BETAS} | {"log-det-ective": "β = 3/4"}).items(),
                key=lambda pair: BETAS.get(pair[0], 0.75),
            )
        )
        bounds = {name: name for name in ("one-sample", "one-sample bound", "low-rank", "low-rank bound")}
        for figure, shown in (("methods", methods), ("beta", betas), ("bounds", bounds)):
            panels(budgets, shown, "matrix-vector products", Path(options.out, f"paper-{figure}.png"))

        for name, (kernel, dimension) in GROWING.items():
            cells = zip(options.sizes, options.size_runs, strict=True)
            sizes[name] = {n: at_size(server, kernel, dimension, n, runs) for n, runs in cells}
        tabulate(sizes, "n")
        panels(sizes, {name: name for name in OURS}, "n", Path(options.out, "paper-sizes.png"))


if __name__ == "__main__":
    main()

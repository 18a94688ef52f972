"""What do sweeps and gradients cost beside one value, and does a whole fit end where scikit-learn's does?

With --data the kernel is the housing case; without, generated points of the same kind.
"""

import json
import statistics

import numpy as np
from scipy import sparse
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

from benchmarks import peers
from benchmarks.harness import arguments, ask, header, row, timed
from benchmarks.kernels import dense, generated
from examples.fit_gp import fit, read_table
from tests.inputs.writers import saved
from tests.oracles import covers, grid_laplacian
from tests.support import serve, store

KERNEL = {"type": "matern", "nu": 1.5}


def housing(folder):
    if folder:
        return read_table(
            folder / "points" / "california_housing.csv.gz", ["longitude", "latitude", "median_house_value"]
        )
    points = next(generated(20_000))[2]
    return np.column_stack(
        [points, np.sin(3 * points.sum(axis=1)) + np.random.default_rng(1).normal(0, 0.3, len(points))]
    )


def sweeps(server, kernel):
    mesh, eigenvalues = grid_laplacian((64,) * 3)
    matrix = {"matrix": store(server.client, "matrix", saved(sparse.save_npz, mesh))}
    header("50 shifts", "Sweep, s", "Hardest single, s", "Ratio", "Computed", "Converged", "Agree")
    for name, body, shifts, checked in (
        ("Kernel, rtol 1e-3", kernel | {"rtol": 1e-3}, np.geomspace(1e-3, 1, 50), [*range(0, 50, 7), 47, 48]),
        ("Kernel, default method", kernel, np.geomspace(1e-2, 10, 50), [0]),
        ("64³ Laplacian, rtol 1e-4", matrix | {"rtol": 1e-4}, np.geomspace(1e-2, 10, 50), [0, 1, 10, 25, 49]),
        ("64³ Laplacian, default method", matrix, np.geomspace(1e-2, 10, 50), [0]),
    ):
        swept = ask(server, body | {"shifts": shifts.tolist(), "seed": 1}, "/v1/sweep")
        results, singles = (
            swept["results"],
            {k: ask(server, body | {"shift": shifts[k], "seed": 2}) for k in checked},
        )
        if "matrix" in body:
            agree = [covers(result, np.log(eigenvalues + result["shift"]).sum()) for result in results]
        else:
            agree = [covers(results[k], one["logdet"], np.ptp(one["interval"]) / 2) for k, one in singles.items()]
        hardest = max(one["elapsed"] for one in singles.values())
        computed = sum(result["diagnostics"]["strategy"] != "interpolated" for result in results)
        converged = sum(result["converged"] for result in results)
        row(
            name,
            swept["elapsed"],
            hardest,
            swept["elapsed"] / hardest,
            computed,
            converged,
            f"{sum(agree)} of {len(agree)}",
        )


def gradients(server, kernel):
    header("Request", "Value, s", "With gradient, s", "Ratio")
    two = {"kernel": kernel["kernel"] | {"lengthscale": [0.5, 0.5]}}
    for name, route, fields, seeds in (
        ("rtol 1e-3", "/v1/logdet", {"rtol": 1e-3}, 5),
        ("rtol 1e-4", "/v1/logdet", {"rtol": 1e-4}, 5),
        ("rtol 1e-3, two lengthscales", "/v1/logdet", {"rtol": 1e-3} | two, 5),
        ("Default method", "/v1/logdet", {}, 1),
        ("Likelihood", "/v1/gp/likelihood", {"y": 2}, 3),
    ):
        body = kernel | fields | {"shift": 0.05}
        runs = [
            [ask(server, body | {"seed": seed, "gradient": g}, route)["elapsed"] for g in (False, True)]
            for seed in range(seeds)
        ]
        alone, both = map(statistics.median, zip(*runs, strict=True))
        row(name, alone, both, both / alone)


def fits(server, table):
    part = table[np.random.default_rng(0).choice(len(table), 3000, replace=False)]
    start = ConstantKernel() * Matern(0.5, nu=1.5) + WhiteKernel(0.25)
    peer, seconds = timed(lambda: GaussianProcessRegressor(start, alpha=0).fit(part[:, :2], part[:, 2]))
    header(
        "3,000 points", "Seconds", "Calls", "Converged", "Short of scikit-learn's optimum, by its own likelihood"
    )
    row("scikit-learn", seconds, "", "", "")
    for name, first in (("Default", {}), ("Stochastic, forced", {"plan": {"strategy": "vecchia"}})):
        found, seconds = timed(lambda first=first: fit(server.client, part, KERNEL, **first))
        reached = peer.log_marginal_likelihood(np.log([found[key] for key in ("variance", "lengthscale", "noise")]))
        row(name, seconds, found["calls"], found["converged"], peer.log_marginal_likelihood_value_ - reached)

    found, seconds = timed(lambda: fit(server.client, table, KERNEL))
    print(f"\nAll {len(table):,} points: {seconds:.1f} s. {json.dumps(found)}")
    matrix = dense(KERNEL | {key: found[key] for key in ("lengthscale", "variance")}, table[:, :2], found["noise"])
    print(f"One dense Cholesky: {timed(lambda: peers.cholesky(matrix))[1]:.1f} s")


def main():
    options = arguments(__doc__, data=True, parts=["sweeps", "gradients", "fits"])
    table = housing(options.data)
    with serve() as server:
        points = store(server.client, "points", saved(np.save, table))
        kernel = {"points": points, "columns": [0, 1], "kernel": KERNEL | {"lengthscale": 0.5}}
        for part in options.parts:
            {"sweeps": sweeps, "gradients": gradients, "fits": fits}[part](
                server, table if part == "fits" else kernel
            )
            print()


if __name__ == "__main__":
    main()

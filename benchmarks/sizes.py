"""From ten points to a million: is `auto` ever much slower than the exact route, and does it scale?"""

import numpy as np

from benchmarks import peers
from benchmarks.harness import arguments, ask, header, row, watched
from tests.oracles import as_coo, covers, grid_laplacian, rbf_grid
from tests.support import serve


def small_problems(n, rng):
    for dimension, kernel, shift in (
        (2, {"type": "matern"}, 0.05),
        (8, {"type": "rbf", "lengthscale": 2}, 0.01),
        (3, {"type": "rbf"}, 1e-6),
    ):
        yield {"kernel": kernel, "points": rng.standard_normal((n, dimension)).tolist(), "shift": shift}
    yield {"matrix": as_coo(grid_laplacian([round((4 * n) ** (1 / 3))] * 3)[0]), "shift": 0.01}


def against_exact(sizes):
    """The sparse matrix has about 4n rows."""
    header("n", "Best auto / exact", "Worst auto / exact", "Worst auto / (1.5·exact + 20 ms)")
    with serve(LOGDET_WORKERS=1) as server:
        for n in sizes:
            pairs = []
            for body in small_problems(n, np.random.default_rng(n)):
                requests = ({"method": "exact"}, {"rtol": 1e-3}, {"rtol": 1e-5})
                rounds = [
                    [ask(server, body | extra | {"seed": seed})["elapsed"] for extra in requests]
                    for seed in range(3)
                ]
                exact, *autos = np.median(rounds, axis=0)
                pairs += [(auto, exact) for auto in autos]
            auto, exact = np.array(pairs).T
            row(n, (auto / exact).min(), (auto / exact).max(), (auto / (1.5 * exact + 0.02)).max())


def on_grids(grids):
    """RBF with shift 0.01 at rtol 1e-3, each on a fresh server so that its peak memory is its own."""
    baseline = peers.baseline()
    print(f"\nDense Cholesky of n = 20,000: {baseline:.1f} s\n")
    header(
        "n",
        "Lengthscale, spacings",
        "Rank, neighbours, matvecs",
        "Seconds",
        "Over Cholesky",
        "Peak GB",
        "Error / tolerance",
        "Covered",
    )
    for side, lengthscale in grids:
        points, truth = rbf_grid(side, lengthscale, 0.01, np.random.default_rng(0))
        body = {"kernel": {"type": "rbf", "lengthscale": lengthscale}, "points": points.tolist(), "shift": 0.01}
        with serve(LOGDET_WORKERS=1) as server, watched(server) as peak:
            result = ask(server, body | {"rtol": 1e-3, "seed": 0})
            plan = ", ".join(str(result["diagnostics"][key]) for key in ("rank", "neighbours", "matvecs"))
            seconds, error = result["elapsed"], abs(result["logdet"] / truth - 1) / 1e-3
            row(
                side**2,
                lengthscale,
                plan,
                seconds,
                seconds / baseline,
                peak(),
                error,
                covers(result, truth),
            )


def main():
    options = arguments(
        __doc__,
        sizes=[10, 100, 1000, 1500, 2000, 3000, 6000],
        grids=["400:3", "400:10", "400:20", "400:50", "316:10", "1000:10"],
    )
    if options.sizes:
        against_exact(options.sizes)
    if options.grids:
        on_grids([tuple(map(int, grid.split(":"))) for grid in options.grids])


if __name__ == "__main__":
    main()

"""The forecast of the wait: a job's `seconds_remaining` at a quarter of its run, over the time that then remained.

The problems are those of the other benchmarks that take a second or more. With --data the public points are added.
"""

import json
import time

import numpy as np
from scipy import sparse

from benchmarks.fits import Disc
from benchmarks.harness import arguments, header, row
from benchmarks.kernels import generated, public
from benchmarks.rings import rings
from tests.fields import in_time, matern_terms, summed
from tests.oracles import grid_laplacian
from tests.support import as_file, serve, store, submit


def problems(folder, seed):
    rng, matern = np.random.default_rng(seed), {"type": "matern", "nu": 1.5}
    for name, kernel, points, shift, _ in [*generated(30_000 - 4000 * seed), *(public(folder) if folder else ())]:
        yield (
            f"{name}, rtol",
            points,
            {"kernel": kernel, "shift": shift, "rtol": 1e-4 if points.shape[1] < 5 else 1e-3},
        )
        if name in ("normal 5-D", "argo"):
            yield f"{name}, default", points, {"kernel": kernel, "shift": shift}
    yield "dense Cholesky", rng.random((9000, 2)), {"kernel": matern, "shift": 0.1, "method": "exact"}
    disc = rings("disc", 160_000, seed)
    body = {"kernel": disc.kernel, "shift": disc.shift, "rtol": 1e-4}
    yield "disc", disc.points, body
    yield "disc, gradient", disc.points, body | {"gradient": True}
    yield (
        "disc, sweep",
        disc.points[::4],
        {"kernel": disc.kernel, "shifts": np.geomspace(0.01, 10, 50).tolist(), "rtol": 1e-3},
    )
    table = Disc(20_000, 1.5, 0.2, 0.1).table
    yield (
        "likelihood",
        table,
        {"kernel": matern | {"lengthscale": 0.2}, "shift": 0.1, "y": 2, "gradient": True, "rtol": 1e-4},
    )
    yield "fit", table, {"kernel": matern, "y": 2, "mean": "constant", "fit": True}
    yield "field", summed(matern_terms(200_000, rng)), {"method": "exact", "gradient": True}
    yield "space and time", summed(in_time(matern_terms(2500, rng), 20)), {"method": "exact"}
    yield "3-D grid, quadrature", grid_laplacian((80, 80, 80))[0], {"shift": 0.01, "rtol": 1e-4}
    weights = sparse.csr_array(grid_laplacian((300, 300))[0] < 0, dtype=float)
    yield (
        "spatial",
        weights,
        {"rho": np.linspace(-0.9, 0.9, 30).tolist(), "row_standardize": True, "method": "exact"},
    )


def followed(client, body):
    """When each event came, and its forecast."""
    with client.stream("GET", f"/v1/jobs/{submit(client, body)}/events") as events:
        jobs = [(time.monotonic(), json.loads(line[6:])) for line in events.iter_lines() if line.startswith("data")]
    if jobs[-1][1]["status"] != "succeeded":
        raise RuntimeError(jobs[-1][1]["error"])
    return [(at, job["progress"]["seconds_remaining"]) for at, job in jobs]


def main():
    options, ratios = arguments(__doc__, data=True, seed=1), []
    header("Problem", "Seconds", "Forecast ÷ what remained")
    with serve(LOGDET_WORKERS=1) as server:
        for name, data, body in problems(options.data, options.seed):
            kind = "matrix" if sparse.issparse(data) else "points"
            events = followed(
                server.client, body | {kind: store(server.client, kind, as_file(data)), "seed": options.seed}
            )
            start, end = events[0][0], events[-1][0]
            at, forecast = [event for event in events if event[0] <= start + (end - start) / 4][-1]
            if end - start >= 1:
                ratios.append((forecast or 0.0) / (end - at))
                row(name, end - start, ratios[-1])
    print(f"\nWithin a factor of two: {sum(0.5 <= ratio <= 2 for ratio in ratios)} of {len(ratios)}")


if __name__ == "__main__":
    main()

"""Has a change made anything slower? The same requests, in turn, to this checkout and to --other.

With --data the four real kernel cases and the named matrices are added. --only keeps names that hold a word.
"""

import statistics
from pathlib import Path

import numpy as np
from scipy import sparse

from benchmarks.harness import arguments, ask, header, row
from tests.oracles import grid_laplacian, public_cases, public_points, rbf_grid
from tests.support import as_file, serve, store

RNG = np.random.default_rng(0)
MATERN, SHIFTS = {"type": "matern", "lengthscale": 0.1}, np.geomspace(0.01, 10, 50).tolist()


def cases(folder):
    """Each is a name, a route, the data, and the other fields."""
    plane, cube, flat = RNG.random((20_000, 2)), grid_laplacian((64,) * 3)[0], grid_laplacian((300, 300))[0]
    observed = np.column_stack([plane, np.sin(9 * plane.sum(axis=1)) + RNG.normal(0, 0.2, len(plane))])
    kernel, quick, grid = {"kernel": MATERN, "shift": 0.05}, {"rtol": 1e-3}, rbf_grid(400, 3, 0.01, RNG)[0]
    neighbours = sparse.eye_array(300**2) - flat / 4
    for n in (100, 1000, 3000, 20_000):
        yield f"{n:,} points", "logdet", plane[:n], kernel | quick
    yield "160,000 points", "logdet", grid, {"kernel": {"type": "rbf", "lengthscale": 3}, "shift": 0.01} | quick
    yield "Low rank", "logdet", grid, {"kernel": {"type": "rbf", "lengthscale": 50}, "shift": 0.01} | quick
    yield "A series of a million", "logdet", RNG.random(10**6), kernel | quick
    yield "Exact, 5,000 points", "logdet", plane[:5000], kernel | {"method": "exact"}
    yield "Default method, 8,000 points", "logdet", plane[:8000], kernel
    yield "Gradient", "logdet", plane, kernel | quick | {"gradient": True}
    for n in (3000, 20_000):
        yield f"Likelihood, {n:,}", "gp/likelihood", observed[:n], kernel | {"y": 2}
        yield f"The same with gradient, {n:,}", "gp/likelihood", observed[:n], kernel | {"y": 2, "gradient": True}
    yield "Sweep of a kernel", "sweep", plane, {"kernel": MATERN, "shifts": SHIFTS} | quick
    yield "Sweep by the default method", "sweep", plane[:5000], {"kernel": MATERN, "shifts": SHIFTS}
    yield "300² mesh", "logdet", flat, {"shift": 0.01} | quick
    yield "300² mesh, gradient", "logdet", flat, {"shift": 0.01, "gradient": True} | quick
    yield "300² mesh, default method", "logdet", flat, {"shift": 0.5}
    yield "64³ mesh", "logdet", cube, {"shift": 0.01, "rtol": 1e-4}
    yield "64³ mesh, gradient", "logdet", cube, {"shift": 0.5, "gradient": True} | quick
    yield "64³ mesh, sweep", "sweep", cube, {"shifts": SHIFTS, "rtol": 1e-4}
    yield "Symmetric weights", "spatial", neighbours, {"rho": [-0.5, 0.3, 0.6, 0.9]}
    yield "Unsymmetric weights", "spatial", sparse.tril(neighbours, 1, "csr"), {"rho": [-0.5, 0.3, 0.6, 0.9]}
    for case in public_cases(folder, "kernels") if folder else ():
        fields = {"kernel": case["kernel"], "shift": case["shift"]}
        yield case["name"], "logdet", public_points(folder, case), fields | (quick if case["n"] > 2000 else {})
    for case in public_cases(folder, "matrices") if folder else ():
        if case["file"].endswith((".mtx", ".mtx.gz")):
            name = f"{Path(case['file']).name.split('.')[0]}, shift {case['shift']:g}"
            yield name, "logdet", (folder / case["file"]).read_bytes(), {"shift": case["shift"]}


def main():
    options = arguments(__doc__, data=True, other="", rounds=5, only=[""])
    here = Path(__file__).parents[1]
    with (
        serve(LOGDET_WORKERS=1, PYTHONPATH=options.other) as other,
        serve(LOGDET_WORKERS=1, PYTHONPATH=here) as ours,
    ):
        header("Request", "Other, s", "This, s", "Median ratio")
        for name, route, data, fields in cases(options.data):
            if not any(word in name for word in options.only):
                continue
            kind, content = (
                "points" if "kernel" in fields else "matrix",
                data if isinstance(data, bytes) else as_file(data),
            )
            bodies = [(server, fields | {kind: store(server.client, kind, content)}) for server in (other, ours)]
            times = []
            # Quick requests are repeated more often, and the two take turns to go first.
            while len(times) < options.rounds or (np.sum(times) < 2 and len(times) < 200):
                order = 1 - 2 * (len(times) % 2)
                pair = [
                    ask(s, body | {"seed": len(times)}, f"/v1/{route}")["elapsed"] for s, body in bodies[::order]
                ]
                times.append(pair[::order])
            row(name, *map(statistics.median, zip(*times, strict=True)), statistics.median(b / a for a, b in times))


if __name__ == "__main__":
    main()

"""Time and true error on kernel matrices: `auto` beside dense Cholesky, GPyTorch and imate.

Our time is the whole request, with the points as a dataset. The peers are handed the finished matrix.
With --data the large public cases are run; without, generated points of the same kinds.
"""

from pathlib import Path

import numpy as np
import scipy.stats

from app.core import KernelMatrix
from app.core.operators.kernel import KernelOperator
from benchmarks import peers
from benchmarks.harness import arguments, ask, header, row
from benchmarks.plot import time_against_error
from tests.oracles import as_kernel, public_cases, public_points
from tests.support import as_file, serve, store

TOLERANCES = (1e-3, 1e-4)


def generated(n):
    rng = np.random.default_rng(0)
    towns = rng.uniform(0, 10, (40, 2))[rng.zipf(1.3, n) % 40] + 0.3 * rng.standard_normal((n, 2))
    yield "clustered 2-D", {"type": "matern", "nu": 1.5, "lengthscale": 0.5}, towns, 0.05, None
    yield "normal 3-D", {"type": "matern", "nu": 2.5}, rng.standard_normal((n, 3)), 0.01, None
    yield "normal 5-D", {"type": "rbf", "lengthscale": 2.5**0.5}, rng.standard_normal((n, 5)), 0.01, None


def public(folder):
    for case in public_cases(folder, "kernels"):
        if case["n"] >= 10000:
            yield case["name"], case["kernel"], public_points(folder, case), case["shift"], case["logdet"]


def rivals(shift):
    yield "GPyTorch", "default", peers.gpytorch, {"shift": shift}
    for rank, steps, probes in ((200, 30, 15), (800, 60, 31)):
        settings = {"shift": shift, "rank": rank, "steps": steps, "probes": probes, "tolerance": 0.01}
        yield "GPyTorch", f"rank {rank}, {probes} probes", peers.gpytorch, settings
    yield "imate", "default", peers.imate, {}
    yield (
        "imate",
        "100 steps, 2 probes",
        peers.imate,
        {"lanczos_degree": 100, "min_num_samples": 2, "max_num_samples": 2},
    )


def dense(kernel, points, shift):
    matrix = np.empty((len(points), len(points)))
    KernelOperator(KernelMatrix(as_kernel(kernel), points), np.arange(len(points))).read(0, 0, matrix)
    matrix.flat[:: len(points) + 1] += shift
    return matrix


def main():
    options = arguments(__doc__, data=True, n=10000, seeds=4, limit=90.0, plot="")
    runs, speedups = [], {rtol: [] for rtol in TOLERANCES}
    header("Case", "Method", "Setting", "Seconds", "True error", "Cholesky's time over this")
    for name, kernel, points, shift, truth in public(options.data) if options.data else generated(options.n):
        matrix = dense(kernel, points, shift)
        with serve(LOGDET_WORKERS=1) as server:
            body = {"kernel": kernel, "points": store(server.client, "points", as_file(points)), "shift": shift}
            # Half before the factorisation and half after, so that both sides meet the same machine.
            seeds, ours = range(options.seeds), {}
            for rtol in TOLERANCES:
                ours[rtol] = [ask(server, body | {"rtol": rtol, "seed": seed}) for seed in seeds[::2]]
            gradients = [ask(server, body | {"rtol": 1e-3, "seed": seed, "gradient": True}) for seed in seeds[:3]]
            default = ask(server, body | {"seed": 0})
            factorised, baseline = peers.isolated(peers.cholesky, matrix, 3600)
            for rtol in TOLERANCES:
                ours[rtol] += [ask(server, body | {"rtol": rtol, "seed": seed}) for seed in seeds[1::2]]
        truth = truth or factorised
        measured = [("dense Cholesky", "SciPy", baseline, abs(factorised - truth))]
        for rtol, results in ours.items():
            seconds = float(np.median([result["elapsed"] for result in results]))
            error = float(np.sqrt(np.mean([(result["logdet"] - truth) ** 2 for result in results])))
            measured.append(("auto", f"rtol {rtol:.0e}", seconds, error))
            speedups[rtol].append(baseline / seconds)
        for method, setting, results in (
            ("auto", "rtol 1e-03, gradient", gradients),
            ("log-det-ective", "", [default]),
        ):
            seconds = float(np.median([result["elapsed"] for result in results]))
            row(name, method, setting, seconds, abs(results[0]["logdet"] - truth), baseline / seconds)
        for method, setting, peer, settings in rivals(shift) if options.limit else ():
            value, seconds = peers.isolated(peer, matrix, options.limit, **settings)
            measured.append((method, setting, seconds, abs(value - truth) if seconds else value))
        del matrix
        for method, setting, seconds, error in measured:
            row(name, method, setting, *((seconds, error, baseline / seconds) if seconds else (error, "–", "–")))
            runs += [(name, method, seconds, error)] if seconds else []
    for rtol, ratios in speedups.items():
        print(f"rtol {rtol:.0e}: geometric mean ratio {scipy.stats.gmean(ratios):.1f}, least {min(ratios):.1f}")
    if options.plot:
        time_against_error(runs, Path(options.plot))


if __name__ == "__main__":
    main()

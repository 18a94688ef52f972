"""Sparse precision matrices, as datasets: the whole request's time beside CHOLMOD's, and `auto` beside its routes.

It needs Linux, a C compiler, and CHOLMOD with METIS (in Debian: libsuitesparse-dev and libopenblas0-pthread).
CHOLMOD gets the better of its AMD and METIS orderings for each figure, and its factorisation is one in storage that
it has used before. Every time is the best of the rounds. With --data the public matrices above 10,000 rows are
added.
"""

import math
import os
import shutil
import subprocess
import tempfile
from contextlib import suppress
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from unittest.mock import patch

import numpy as np
import scipy.io
from scipy import sparse

from app.core import Options, logdet
from app.core.solvers.sparse_cholesky import SparseCholesky
from app.core.warmup import warm_up
from benchmarks.harness import arguments, ask, header, repeating, row, timed
from tests.fields import finite_elements, in_time, matern_terms, summed
from tests.oracles import as_coo, grid_laplacian
from tests.support import as_file, serve, store


def cases(options):
    """Each name and its terms."""
    rng = np.random.default_rng(0)
    makers = {
        "Field, 20,000": lambda: matern_terms(20_000, rng),
        "Field, 200,000": lambda: matern_terms(200_000, rng),
        "Autoregression, 100,000": lambda: autoregression(finite_elements(100_000, rng)[1]),
        "Grid, 25 × 25 × 30": lambda: [(grid_laplacian((25, 25, 30))[0], 1.0)],
        "Grid, 40 × 45 × 50": lambda: [(grid_laplacian((40, 45, 50))[0], 1.0)],
        "Grid squared, 30³": lambda: [(squared(grid_laplacian((30, 30, 30))[0], 0.3), 1.0)],
        "Field, 1,000 × 12 times": lambda: in_time(matern_terms(1000, rng), 12),
        "Field, 2,500 × 20 times": lambda: in_time(matern_terms(2500, rng), 20),
    }
    for name in ("bcsstk18", "bcsstk25", "apache1", "shallow_water1", "dictionary28") if options.data else ():
        makers[name] = lambda name=name: public(next((options.data / "matrices").glob(f"{name}.*")))
    return ((name, make()) for name, make in makers.items() if any(word in name for word in options.cases))


def squared(laplacian, kappa):
    root = laplacian + kappa * sparse.eye_array(laplacian.shape[0])
    return root @ root


def autoregression(graph):
    """D − 0.95·W on the edges of the graph, with a nugget for any island."""
    W = sparse.csr_array(graph != 0, dtype=float)
    W = W - sparse.diags_array(W.diagonal())
    return [(sparse.diags_array(np.maximum(W.sum(axis=1), 1), format="csr"), 1.0), (W, -0.95)]


def public(path):
    matrix = scipy.io.loadmat(path)["Problem"]["A"][0, 0] if path.suffix == ".mat" else scipy.io.mmread(path)
    return [(sparse.csr_array(matrix), 1.0)] if matrix.diagonal().all() else autoregression(matrix)


def cholmod(program, matrix, rounds):
    """The least seconds for a first and a later factorisation, the least bytes, and the log-determinant."""
    lower = sparse.tril(matrix, format="csc")
    lower.sort_indices()
    integers = np.concatenate([[lower.shape[0], lower.nnz], lower.indptr, lower.indices]).astype(np.int32)
    # Its OpenMP loops would fight with OpenBLAS for the two cores.
    settings = {"input": integers.tobytes() + lower.data.tobytes(), "env": os.environ | {"OMP_THREAD_LIMIT": "1"}}
    runs = [subprocess.check_output([program, order], **settings).split() for order in ("amd", "metis") * rounds]
    analysis, first, again, value, _, held = np.array(runs, float).T
    return (analysis + first).min(), np.minimum(first, again).min(), held.min(), value[0]


def kilobytes(worker, name):
    """0 once it has gone, as one does that has kept much memory."""
    with suppress(OSError, IndexError):
        return int(Path(f"/proc/{worker.pid}/status").read_text().split(f"{name}:")[1].split()[0])
    return 0


def ours(terms, rounds):
    """The same; then seconds for the terms' value, and for it with all gradients and the inverse's diagonal."""
    with tempfile.TemporaryDirectory() as folder:
        with serve(LOGDET_WORKERS=1, LOGDET_DATA_DIR=folder) as server:
            whole = {"matrix": store(server.client, "matrix", as_file(summed(terms))), "method": "exact"}
            parts = [{"matrix": store(server.client, "matrix", as_file(A)), "weight": w} for A, w in terms]
        # A new server, whose worker's peak owes nothing to the uploads.
        with serve(LOGDET_WORKERS=1, LOGDET_DATA_DIR=folder) as server:
            ask(server, {"matrix": as_coo(grid_laplacian((20, 20))[0]), "method": "exact"})
            # The other one only takes in uploads and jobs.
            worker, firsts = max(server.workers(), key=lambda each: kilobytes(each, "VmRSS")), []
            idle, peaks = kilobytes(worker, "VmRSS"), []
            with repeating(lambda: peaks.append(kilobytes(worker, "VmHWM")), 0.02):
                value = ask(server, whole)["logdet"]
            peak = 1024 * (max(*peaks, kilobytes(worker, "VmHWM"), 0) - idle)
            for _ in range(rounds):
                shutil.rmtree(Path(folder, "cache"))
                firsts.append(ask(server, whole)["elapsed"])
            bodies = (
                whole,
                {"terms": parts, "method": "exact"},
                {"terms": parts, "gradient": True, "inverse_diagonal": True},
            )
            later = [min(ask(server, body)["elapsed"] for _ in range(rounds)) for body in bodies]
    return min(firsts), later[0], peak, value, *later[1:]


def beside_cholmod(options):
    header(
        "Matrix",
        "First, s",
        "CHOLMOD, s",
        "Ratio",
        "Later, s",
        "CHOLMOD, s",
        "Ratio",
        "Gradients ÷ value",
        "MB",
        "CHOLMOD, MB",
        "Ratio",
    )
    ratios = []
    with tempfile.TemporaryDirectory() as folder:
        source, program = Path(__file__).with_name("cholmod.c"), Path(folder, "cholmod")
        subprocess.run(["cc", "-O2", source, "-o", program, "-lcholmod", "-lm"], check=True)
        for name, terms in cases(options):
            *theirs, truth = cholmod(program, summed(terms), options.rounds)
            *own, value, of_terms, with_gradients = ours(terms, options.rounds)
            if not math.isclose(value, truth, rel_tol=1e-8):
                raise RuntimeError(f"{name}: {value}, but CHOLMOD has {truth}")
            first, later, memory = ((a, b, a / b) for a, b in zip(own, theirs, strict=True))
            ratios.append([first[2], later[2], with_gradients / of_terms, memory[2]])
            row(name, *first, *later, ratios[-1][2], round(memory[0] / 1e6), round(memory[1] / 1e6), memory[2])
    first, later, gradients, memory = map(geometric_mean, zip(*ratios, strict=True))
    row("Geometric mean", "", "", first, "", "", later, gradients, "", "", memory)


def selector(options):
    """In this process, where the exact solver can be taken away. Quadrature alone is stopped at twice its time."""
    header("Matrix", "Tolerance", "Exact, s", "Quadrature, s", "Auto, s", "It took", "Auto ÷ the better")
    warm_up()

    def quadrature(matrix, **fields):
        with patch.object(SparseCholesky, "forecast", lambda *_: None):
            return logdet(matrix, Options(seed=0, **fields))

    for name, terms in cases(options):
        matrix = summed(terms)
        limit = 2 * timed(partial(logdet, matrix, Options(method="exact")))[1]
        for rtol in options.rtols:
            runs = [partial(logdet, matrix, Options(seed=0, **it)) for it in ({"method": "exact"}, {"rtol": rtol})]
            limited = quadrature(matrix, rtol=rtol, time_limit=limit)
            runs += [partial(quadrature, matrix, rtol=rtol)] * (
                limited.converged and limited.diagnostics.strategy == "fsai"
            )
            # In turn, since the machine's speed drifts.
            rounds = [list(map(timed, runs)) for _ in range(options.rounds)]
            exact, auto, *alone = np.min([[seconds for _, seconds in each] for each in rounds], axis=0).tolist()
            row(
                name,
                rtol,
                exact,
                *alone or ["–"],
                auto,
                rounds[0][1][0].diagnostics.strategy,
                auto / min([exact, *alone]),
            )


def main():
    parts = {part.__name__: part for part in (beside_cholmod, selector)}
    options = arguments(__doc__, data=True, parts=list(parts), cases=[""], rounds=3, rtols=[1e-3, 1e-4, 1e-5])
    for part in options.parts:
        parts[part](options)
        print()


if __name__ == "__main__":
    main()

"""How long do large uploads take to read and check, and does the server stay responsive meanwhile?

The matrices are symmetric, with entries at random places. Each is sent with a time limit so short that
the server reads it, checks it and answers from its diagonal. The peer is SciPy's mmread plus conversion to CSR.
"""

import json
import os
import statistics
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import httpx
import numpy as np
from scipy import sparse
from scipy.io import mmread, mmwrite

from benchmarks.harness import arguments, curl, header, repeating, row, timed, watched
from tests.support import serve

FILES = [("general", "by column"), ("symmetric", "by column"), ("general", "shuffled")]
AT_ONCE = ("-F", "time_limit=1e-9", "-F", "method=slq", "-F", "shift=1", "-F", "budget=10")


def write_matrix(path, stored, symmetry, order):
    rng, n = np.random.default_rng(0), stored // 10
    pairs = (stored - n) // (2 if symmetry == "general" else 1)
    i = rng.integers(1, n, pairs)
    j, values = rng.integers(0, i), rng.uniform(-1, 1, pairs)
    parts = [(values, i, j), (rng.uniform(200, 300, n), np.arange(n), np.arange(n))]
    data, rows, columns = map(np.concatenate, zip(*parts, *[(values, j, i)] * (symmetry == "general"), strict=True))
    matrix = sparse.coo_array((data, (rows, columns)), shape=(n, n))
    mmwrite(path, matrix.tocsc() if order == "by column" else matrix, symmetry=symmetry)
    # Otherwise the system writes it out during the timing.
    os.sync()


@contextmanager
def polling(server):
    """Yields a list that fills with the seconds each /healthz takes."""
    seconds = []
    with (
        httpx.Client(base_url=server.url, trust_env=False) as client,
        repeating(lambda: seconds.append(timed(lambda: client.get("/healthz").raise_for_status())[1]), 0.02),
    ):
        yield seconds


def latency(seconds):
    return f"{1e3 * statistics.median(seconds):.1f} / {1e3 * max(seconds):.0f}"


def main():
    options = arguments(__doc__, millions=[1, 3, 10], repeats=5)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "input.mtx")
        header("Entries", "File", "SciPy, s", "Request, s", "Ratio", "s a million", "GB a million")
        for symmetry, order in FILES:
            with serve(LOGDET_WORKERS=1) as server, watched(server) as peak:
                idle = peak()
                for millions in options.millions:
                    write_matrix(path, millions * 10**6, symmetry, order)
                    form = ("/v1/logdet/upload", "-F", f"matrix=@{path}", *AT_ONCE)
                    runs = [
                        (timed(lambda: mmread(path, spmatrix=False).tocsr())[1], curl(server, *form)["elapsed"])
                        for _ in range(options.repeats)
                    ]
                    peer, ours = map(statistics.median, zip(*runs, strict=True))
                    memory = (peak() - idle) / millions
                    row(
                        f"{millions} million",
                        f"{symmetry}, {order}",
                        peer,
                        ours,
                        ours / peer,
                        ours / millions,
                        memory,
                    )

        print()
        header("/healthz during", "Median / longest, ms")
        with serve(LOGDET_WORKERS=1) as server:
            points = np.random.default_rng(0).random((10**6, 2)).tolist()
            body = {"points": points, "kernel": {"type": "rbf"}, "shift": 1, "time_limit": 1e-9}
            (text := Path(folder, "body.json")).write_text(json.dumps(body))
            for name, work in (
                ("Nothing", lambda: time.sleep(2)),
                ("The largest upload", lambda: curl(server, *form)),
                ("JSON of a million points", lambda: curl(server, "/v1/logdet", "--data-binary", f"@{text}")),
            ):
                with polling(server) as seconds:
                    work()
                row(name, latency(seconds))


if __name__ == "__main__":
    main()

"""What does a small request cost beside /healthz, and how soon is a worker free again?"""

import http.client
import json
import statistics
import time
from contextlib import closing, suppress

import httpx
import numpy as np
from scipy import sparse

from benchmarks.harness import arguments, header, row, timed
from tests.inputs.writers import saved
from tests.oracles import grid_laplacian
from tests.support import ENDLESS, TINY, job_when, serve, store, submit, wait_until


def round_trips(server, repeats):
    """Median milliseconds of /healthz, of a 100-point request, and of its own compute, on a bare connection."""
    points = np.random.default_rng(0).random((100, 2)).tolist()
    body = json.dumps({"kernel": {"type": "rbf"}, "points": points, "shift": 0.1}).encode()
    with closing(http.client.HTTPConnection(server.url.removeprefix("http://"))) as link:

        def call(*request):
            link.request(*request)
            return link.getresponse().read()

        runs = []
        for _ in range(repeats):
            text, seconds = timed(lambda: call("POST", "/v1/logdet", body))
            runs.append(
                (timed(lambda: call("GET", "/healthz"))[1], seconds, json.loads(text)["diagnostics"]["seconds"])
            )
    return [1e3 * statistics.median(column) for column in zip(*runs, strict=True)]


def main():
    options = arguments(__doc__, repeats=300)
    with serve(LOGDET_WORKERS=1) as server:
        client = server.client

        def next_job():
            job_when(client, submit(client, TINY), "succeeded")

        header("Pool", "/healthz, ms", "100 points, ms", "Its compute, ms", "Overhead, in /healthz")
        for name in ("Idle", "Its one seat held by a long job"):
            if name != "Idle":
                job_when(client, long := submit(client, ENDLESS), "running")
            health, whole, compute = round_trips(server, options.repeats)
            row(name, health, whole, compute, (whole - compute) / health)

        print()
        header("Event", "Seconds until the next job has succeeded")
        row("Cancel", timed(lambda: (client.post(f"/v1/jobs/{long}/cancel"), next_job()))[1])
        with suppress(httpx.ReadTimeout):
            client.post("/v1/logdet", json=ENDLESS, timeout=1)
        row("Disconnect", timed(next_job)[1])
        mesh = store(client, "matrix", saved(sparse.save_npz, grid_laplacian((100,) * 3)[0], compressed=False))
        for name, request in (("probing", ENDLESS), ("a sparse ordering", {"matrix": mesh, "method": "exact"})):
            id = submit(client, request | {"time_limit": 2})
            wait_until(
                lambda id=id: client.get(f"/v1/jobs/{id}").json()["progress"]["phase"] not in ("queued", "reading")
            )
            time.sleep(2)
            row(f"Time limit, during {name}", timed(next_job)[1])
            job_when(client, id, "succeeded")


if __name__ == "__main__":
    main()

"""Is any job lost, or any answer wrong, while workers are killed at random and the server is restarted?

Clients send a mix of direct requests, uploads, dataset requests, jobs and bad requests, and retry as a careful
client would. Exact answers are checked against NumPy, and estimates against an undisturbed server with their seed.
"""

import json
import random
import signal
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import httpx
import numpy as np
import psutil
from scipy.spatial.distance import cdist

from benchmarks.harness import arguments, header, row
from tests.inputs.writers import saved
from tests.support import answer, free_port, serve, store

KERNEL = {"type": "rbf"}
POINTS = [np.random.default_rng(n).random((n, 2)) * 9 for n in (30, 100, 300, 1200)]
SPECTRA = [np.linalg.eigvalsh(np.exp(-cdist(points, points, "sqeuclidean") / 2)) for points in POINTS]
LONGEST_SECONDS = 900


class Load:
    def __init__(self, url, datasets):
        self.client = httpx.Client(base_url=url, timeout=120, trust_env=False)
        self.datasets, self.deadline = datasets, time.monotonic() + LONGEST_SECONDS
        #: For each finished request: which points, the options, and the result or the problem.
        self.outcomes, self.jobs = [], []

    def send(self, method, path, **options):
        while time.monotonic() < self.deadline:
            with suppress(httpx.TransportError):
                response = self.client.request(method, path, **options)
                if response.status_code not in (429, 503):
                    return response.json()
            time.sleep(0.3)
        raise TimeoutError(path)

    def one(self, number):
        rng = random.Random(number)
        which, kind = (
            rng.randrange(len(POINTS)),
            rng.choice(["json", "upload", "dataset", "job", "upload job", "bad"]),
        )
        options = {"shift": rng.uniform(0.05, 2)} | (
            {"budget": 40} if which > 1 and rng.random() < 0.5 else {"method": "exact"}
        )
        if kind.startswith("upload"):
            body = {
                "files": {"points": saved(np.save, POINTS[which])},
                "data": options | {"kernel": json.dumps(KERNEL)},
            }
        else:
            points = POINTS[which].tolist() if kind == "json" else self.datasets[which]
            body = {
                "json": options | {"kernel": KERNEL, "points": points} | ({"shift": -1} if kind == "bad" else {})
            }
        if kind.endswith("job"):
            job = self.send("POST", "/v1/jobs", headers={"idempotency-key": str(number)}, **body)
            if "id" in job:
                self.jobs.append(job["id"])
            while job["status"] in ("queued", "running"):
                time.sleep(0.2)
                job = self.send("GET", f"/v1/jobs/{job['id']}")
            outcome = job.get("result") or job.get("error") or job
        else:
            outcome = self.send("POST", "/v1/logdet/upload" if kind == "upload" else "/v1/logdet", **body)
        self.outcomes.append((which, kind, options, outcome))


def megabytes(server):
    """Proportional set sizes, so that pages shared between forks count once."""
    total, parent = 0, psutil.Process(server.pid)
    for process in (parent, *parent.children()):
        with suppress(psutil.Error):
            total += process.memory_full_info().pss
    return total / 1e6


def verdict(client, which, kind, options, outcome):
    if "logdet" not in outcome:
        return "refused, as it should be" if kind == "bad" and outcome["status"] == 422 else outcome["code"]
    if "budget" in options:
        again = answer(client, options, kernel=KERNEL, points=POINTS[which].tolist(), seed=outcome["seed"])
        return "right" if again["logdet"] == outcome["logdet"] else "WRONG"
    truth = np.log(SPECTRA[which] + options["shift"]).sum()
    return "right" if kind != "bad" and abs(outcome["logdet"] - truth) < 1e-7 else "WRONG"


def main():
    options = arguments(__doc__, requests=2000, clients=32, seconds_between_kills=0.5)
    rng, port, load, kills = random.Random(0), free_port(), None, 0
    header("Life", "Ended by", "MB, mean of each quarter")
    with tempfile.TemporaryDirectory() as data, ThreadPoolExecutor(options.clients) as threads:
        for life, end in enumerate((signal.SIGKILL, signal.SIGTERM, None), 1):
            with serve(port=port, LOGDET_DATA_DIR=data) as server:
                if load is None:
                    load = Load(server.url, [store(server.client, "points", saved(np.save, p)) for p in POINTS])
                    futures = [threads.submit(load.one, number) for number in range(options.requests)]
                memory = []
                while sum(future.done() for future in futures) < life * options.requests / 3:
                    time.sleep(rng.uniform(0, 2 * options.seconds_between_kills))
                    memory.append(megabytes(server))
                    with suppress(IndexError, psutil.Error):
                        rng.choice(server.workers()).kill()
                        kills += 1
                quarters = ", ".join(f"{part.mean():.0f}" for part in np.array_split(memory, 4))
                row(life, end.name if end else "", quarters)
                if end:
                    server.process.send_signal(end)
                    server.process.wait(60)
                    continue
                for future in futures:
                    future.result()
                listed = server.client.get("/v1/jobs", params={"limit": 1000}).json()["jobs"]
                ends = Counter(server.client.get(f"/v1/jobs/{id}").json()["status"] for id in load.jobs)
                print(
                    f"\n{kills} workers killed. {len(load.jobs)} jobs accepted, {len(listed)} stored: {dict(ends)}"
                )
                print(dict(Counter(verdict(server.client, *outcome) for outcome in load.outcomes)))


if __name__ == "__main__":
    main()

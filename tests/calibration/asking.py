"""Puts problems to real servers, and records each answer beside its truth."""

import hashlib
import math
import pickle
import time
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path

import httpx
import numpy as np
from threadpoolctl import threadpool_limits

from tests.support import START_SECONDS, as_file, serve

#: Each server's memory, by the most rows that it is sent. `auto` would factorise most such matrices if it could.
CRAMPED = {3000: 8_000_000, 15_000: 32_000_000}
# Caps on requests that would run away. A budget leaves the answer a function of the seed, but changes what the
# service does by default, so it is sent only where quadrature is being forced.
BUDGET = {"points": 1000, "matrix": 2000}
SECONDS = 15
BY_POINT = "y", "noise", "covariates"


@contextmanager
def servers(workers=1):
    """Yields the URLs of the cramped servers as in CRAMPED, and under infinity that of one with the defaults."""
    with ExitStack() as stack:
        limits = {rows: {"LOGDET_MAX_MEMORY_BYTES": memory} for rows, memory in CRAMPED.items()} | {math.inf: {}}
        yield {
            rows: stack.enter_context(serve(LOGDET_WORKERS=workers, OPENBLAS_NUM_THREADS=1, **limit)).url
            for rows, limit in limits.items()
        }


def answers(problem, urls, seeds, cache_folder=None):
    """One record for each request. A server that refuses for lack of memory is passed over for the next."""
    started = time.perf_counter()
    with threadpool_limits(1):
        subject = problem.subject()
        request = _request(problem, subject, cache_folder)
    about = vars(problem) | {"n": subject.n, "oracle_seconds": time.perf_counter() - started}
    kind, data = subject.data
    fields = subject.fields | request.fields
    if "budget" not in fields:
        fields |= {"budget": BUDGET[kind]} if request.cramped or "plan" in fields else {"time_limit": SECONDS}
    about["fields"] = {name: value for name, value in fields.items() if name not in BY_POINT}
    # Families list their points in the order of their structure. Half are sent so, and half shuffled.
    if kind == "points" and problem.number % 2:
        order = np.random.default_rng(problem.number).permutation(subject.n)
        data = data[order]
        fields |= {name: np.array(fields[name])[order].tolist() for name in BY_POINT if name in fields}
    for rows in sorted(urls):
        if rows == math.inf or (request.cramped and subject.n <= rows):
            with httpx.Client(base_url=urls[rows], timeout=START_SECONDS, trust_env=False) as client:
                stored = client.post("/v1/datasets", files={kind: as_file(data)})
                if stored.status_code == 413 and rows < math.inf:
                    continue
                dataset = {"dataset": stored.raise_for_status().json()["id"]}
                own_seeds = range(10_000 * problem.number, 10_000 * problem.number + seeds)
                records = list(_ask(client, request, fields | {kind: dataset}, own_seeds))
                client.delete(f"/v1/datasets/{dataset['dataset']}")
            if records[0].get("refusal") != "memory_limit":
                break
    return [about | {"memory": CRAMPED.get(rows)} | record for record in records]


def _ask(client, request, body, seeds):
    """Seeds after the first are sent only if the answer depends on them."""
    for seed in seeds:
        record = _record(request, client.post(request.route, json=body | {"seed": seed}))
        yield {"seed": seed} | record
        if seed == seeds[0] and not any(map(is_stochastic, record["values"] + record["slopes"])):
            return


def is_stochastic(answer):
    """Interpolation between exact values is not; bounds from random pivots or a sketch are."""
    return answer["std_error"] > 0 or answer["strategy"] not in ("exact", "interpolated")


def _record(request, response):
    record = {
        "status": response.status_code,
        "seconds": response.elapsed.total_seconds(),
        "singular": None in request.truths.values(),
        "values": [],
        "slopes": [],
    }
    body = response.json()
    if response.is_error:
        return record | {"refusal": body["code"], "detail": body["detail"]}
    results = body.get("results", [body])
    record["warnings"] = sorted({note["code"] for part in (body, *results) for note in part.get("warnings", ())})
    for index, truth in request.truths.items():
        if truth is not None:
            result = results[index]
            value = result["log_likelihood" if "log_likelihood" in result else "logdet"]
            kept = {name: result[name] for name in ("interval", "std_error", "converged", "diagnostics")}
            record["values"].append(_answer(index, value, truth, result) | kept)
    for name, part in _derivatives(body.get("gradient")):
        answer = _answer(name, part["value"], request.slopes[name], body)
        record["slopes"].append(answer | {"std_error": part["std_error"]})
    return record


def _answer(name, value, truth, result):
    route = {key: result["diagnostics"][key] for key in ("strategy", "precision", "product")}
    return {"name": name, "value": value, "truth": truth.value, "slack": truth.slack} | route


def _derivatives(gradient):
    for name, part in (gradient or {}).items():
        if isinstance(part, list):
            yield from ((f"{name} {k}", each) for k, each in enumerate(part))
        elif part:
            yield name, part


def _request(problem, subject, folder):
    if folder is None:
        return problem.request(subject)
    path = Path(folder) / _version() / f"{problem.number}.pickle"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_suffix(".part")
        unfinished.write_bytes(pickle.dumps(problem.request(subject)))
        unfinished.replace(path)
    return pickle.loads(path.read_bytes())


@cache
def _version():
    """A digest of the code that draws problems, so that a cache is never stale."""
    here = Path(__file__).parent
    sources = [path for path in sorted(here.glob("*.py")) if path.stem not in ("asking", "scoring")]
    sources.append(here.parent / "oracles.py")
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources) + np.__version__.encode()).hexdigest()[
        :16
    ]

"""Records a release for the compatibility test, into releases/COMMIT.

    git clone . ../release && git -C ../release checkout COMMIT
    .venv/bin/python -m tests.compatibility.record ../release

A recording is never edited or made again: a later release adds its own, and the test takes up every one.
"""

import argparse
import ast
import json
import os
import re
import shutil
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.compatibility import cases
from tests.compatibility.agreement import codes_in
from tests.compatibility.observing import metrics, probe, send
from tests.compatibility.schemas import without_prose
from tests.support import serve, wait_until

RELEASES = Path(__file__).resolve().with_name("releases")


def converse(client, script):
    exchanges = {}

    def ask(name, path="/v1/logdet", method="POST", provokes=None, **fields):
        request = {"method": method, "path": path} | fields
        answer = send(client, request)
        assert name not in exchanges, name
        assert provokes in codes_in(answer["body"]) if provokes else answer["status"] < 300, (name, answer)
        exchanges[name] = {"request": request, "provokes": provokes, "answer": answer}
        return answer["body"]

    script(ask)
    return exchanges


def fill(folder, key):
    """Leave a data folder as a stopped server does, and return what is in it."""
    settings = {"LOGDET_API_KEYS": key} if key else {}
    with ThreadPoolExecutor(1) as thread, serve(LOGDET_DATA_DIR=folder, LOGDET_WORKERS=1, **settings) as server:
        client = server.client
        client.headers.update(cases.bearer(key))

        def ask(method, path, **fields):
            answer = send(client, {"method": method, "path": path} | fields)
            assert answer["status"] < 300, answer
            return answer["body"]

        def job(request, until=None):
            id = ask("POST", "/v1/jobs", **request)["id"]
            return ask("GET", f"/v1/jobs/{id}", **({"until": until} if until else {}))

        use = cases.uses({name: ask("POST", "/v1/datasets", **x)["id"] for name, x in cases.DATASETS.items()})
        held = {
            "key": key,
            "uses": [{"json": x, "answer": ask("POST", "/v1/logdet", json=x)} for x in use.values()],
        }
        held["ended"] = [{"request": x, "job": job(x, "ended")} for x in cases.ended_jobs(use)]
        # The keyed folder is opened with a short queue.
        waiting = cases.queued_jobs(use)[: cases.SETTINGS["LOGDET_MAX_QUEUE"] if key else None]
        outcomes = [job(request | {"headers": None}, "ended") for request in waiting]
        for outcome in outcomes:
            ask("DELETE", f"/v1/jobs/{outcome['id']}")

        # A direct request holds the one worker until the server stops, and is not stored.
        thread.submit(send, client, {"method": "POST", "path": "/v1/logdet", "json": cases.ENDLESS})
        wait_until(lambda: server.metric("workers_busy"))
        cancelled = ask("POST", f"/v1/jobs/{job({'json': cases.FEW})['id']}/cancel")
        held["ended"].append({"request": {"json": cases.FEW}, "job": cancelled})
        held["queued"] = [
            {"request": x, "job": job(x), "outcome": y} for x, y in zip(waiting, outcomes, strict=True)
        ]
        held |= ask("GET", "/v1/jobs") | ask("GET", "/v1/datasets")
        server.process.terminate()
        server.process.wait()
    return held


def codes(package):
    """Those that the source spells out where it makes an error or a warning."""
    return {
        node.args[0].value
        for path in package.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Call)
        and re.fullmatch("Notice|(Input|TooLarge|Service|Busy)Error", ast.unparse(node.func))
        and node.args
        and isinstance(node.args[0], ast.Constant)
    }


def abridged(value, name=None):
    """Less what the test holds only the type of: wording, and the tails of lists for plots."""
    if isinstance(value, dict):
        return {key: abridged(item, key) for key, item in value.items()}
    if isinstance(value, list):
        return [abridged(item) for item in (value[:1] if name in ("history", "spectrum") else value)]
    return "" if name in ("reason", "detail", "message") else value


def record(checkout, target):
    with serve() as server:
        exchanges = converse(server.client, cases.with_default_settings)
        schema = without_prose(server.client.get("/openapi.json").json())
        limits, series = server.client.get("/v1/limits").json(), metrics(server.client)
    with serve(**cases.SETTINGS) as server:
        configured = converse(server.client, cases.with_settings)
        found = probe(cases.COMMANDS, cases.CALLS, server.url)
    assert Path(found["package"]) == checkout / "app", f"The code that ran is in {found['package']}"
    assert not any("crashed" in answer for answer in found["calls"].values()), found["calls"]

    flags = {}
    for name in ("serve", "estimate"):
        text = found["commands"].pop(f"help of {name}")["output"]
        options = " ".join(re.findall(r"^  (-\S.*?)(?:  |$)", text, re.MULTILINE))
        flags[name] = sorted(set(re.findall(r"--[\w-]+", options)))
    documented = re.findall(r"LOGDET_[A-Z_]+", (checkout / "docs/deployment.md").read_text())
    surface = {
        "codes": sorted(codes(checkout / "app")),
        "flags": flags,
        "settings": sorted(set(documented)),
        "configuration": cases.SETTINGS,
        "default limits": {x: limits[x] for x in limits if x != "workers" and "memory" not in x},
        "metrics": series,
        "exports": found["exports"],
    }
    files = {
        "surface": surface,
        "schema": schema,
        "requests": exchanges,
        "configured": configured,
        "commands": {name: cases.COMMANDS[name] | {"answer": x} for name, x in found["commands"].items()},
        "calls": {name: cases.CALLS[name] | {"answer": x} for name, x in found["calls"].items()},
    }
    files |= {name: abridged(files[name]) for name in ("requests", "configured", "commands", "calls")}
    files["folders"] = {"public": fill(target / "public", None), "keyed": fill(target / "keyed", cases.KEYS[0])}
    for name, content in files.items():
        lines = (f"{json.dumps(key)}:{json.dumps(x, separators=(',', ':'))}" for key, x in content.items())
        (target / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("checkout", type=Path, help="a Git checkout of the release")
    checkout = parser.parse_args().checkout.resolve()
    describe = ["git", "-C", checkout, "describe", "--always", "--dirty", "--exclude=*"]
    target = RELEASES / subprocess.check_output(describe, text=True).strip()
    if target.exists() or target.name.endswith("-dirty"):
        parser.error(f"{target.name} is recorded already, or has changes that are not committed")
    os.environ["PYTHONPATH"] = str(checkout)
    with tempfile.TemporaryDirectory() as folder:
        record(checkout, Path(folder))
        shutil.copytree(folder, target)


if __name__ == "__main__":
    main()

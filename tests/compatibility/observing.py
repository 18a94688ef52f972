"""Asks a release and notes what it answers, in one way for the recording and for the test."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from tests.compatibility.inputs import as_bytes, expand
from tests.support import START_SECONDS, wait_until

LOGDET = Path(sys.executable).parent / "logdet"
_HEADERS = ("location", "retry-after", "www-authenticate", "allow", "x-request-id", "access-control-allow-origin")


def send(client, request):
    """The answer to a request. With `until`, it is repeated until the job has come that far."""
    options = {"headers": request.get("headers")}
    if "json" in request:
        options["json"] = expand(request["json"])
    if "content" in request:
        options["content"] = as_bytes(request["content"])
    if "files" in request:
        options["files"] = {name: as_bytes(file) for name, file in request["files"].items()}
        form = request.get("form", {})
        options["data"] = {name: x if isinstance(x, str) else json.dumps(expand(x)) for name, x in form.items()}

    def answered():
        response = client.request(request["method"], request["path"], **options)
        if "until" in request and response.is_success:
            status = response.json()["status"]
            if status == "queued" or (status == "running" and request["until"] == "ended"):
                return None
        return response

    return _noted(wait_until(answered))


def _noted(response):
    kind = response.headers["content-type"].partition(";")[0] if response.content else ""
    body = None
    if kind.endswith("json"):
        body = response.json()
    elif kind == "text/event-stream":
        body = json.loads([line for line in response.text.splitlines() if line.startswith("data:")][-1][5:])
    headers = {name: response.headers[name] for name in _HEADERS if name in response.headers}
    return {"status": response.status_code, "type": kind, "headers": headers, "body": body}


def replay(client, exchanges):
    """Today's answers by name. A recorded job's id stands for that of the job which the same request makes now."""
    answers, ids = {}, {}
    for name, exchange in exchanges.items():
        request = dict(exchange["request"])
        for old, new in ids.items():
            request["path"] = request["path"].replace(old, new)
        answers[name] = answer = send(client, request)
        if exchange["answer"]["status"] == answer["status"] == 202:
            ids.setdefault(exchange["answer"]["body"]["id"], answer["body"]["id"])
    return answers


def metrics(client):
    """For each series of the service's own, its type and its labels."""
    return {
        sample.name: {"type": family.type, "labels": sorted(sample.labels)}
        for family in text_string_to_metric_families(client.get("/metrics").text)
        for sample in family.samples
        if sample.name.startswith("logdet_") and not sample.name.endswith("_created")
    }


def environment(**variables):
    return {name: value for name, value in os.environ.items() if not name.startswith("LOGDET_")} | variables


def probe(commands, calls, url):
    """What probe.py finds. `url`, a server's, stands for the word URL in the commands."""
    with tempfile.TemporaryDirectory() as folder:
        for command in commands.values():
            for name, file in command.get("files", {}).items():
                Path(folder, name).write_bytes(as_bytes(file))
        ran = subprocess.run(
            [sys.executable, "-P", Path(__file__).with_name("probe.py")],
            input=json.dumps({"commands": commands, "calls": expand(calls), "url": url}),
            cwd=folder,
            env=environment(NO_PROXY="127.0.0.1", COLUMNS="200"),
            capture_output=True,
            text=True,
            timeout=START_SECONDS,
        )
    assert ran.returncode == 0, ran.stderr
    return json.loads(ran.stdout)

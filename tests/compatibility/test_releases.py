"""What each recorded release offered still works. record.py makes the recordings, and says how."""

import ast
import json
import re
import shutil
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from datetime import datetime
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from tests.compatibility.agreement import changes, codes_in, departures
from tests.compatibility.observing import LOGDET, environment, metrics, probe, replay, send
from tests.compatibility.schemas import breaks
from tests.support import ENDLESS, serve, submit

RELEASES = Path(__file__).with_name("releases")
NAMES = sorted(path.parent.name for path in RELEASES.glob("*/surface.json"))
FOLDERS = pytest.mark.parametrize("folder", ["public", "keyed"])
# Three centuries, or the recorded jobs and datasets would expire a week after they were made.
KEPT = {"LOGDET_JOB_EXPIRY_SECONDS": 10**10, "LOGDET_DATASET_EXPIRY_SECONDS": 10**10}


@cache
def recorded(release, part):
    return json.loads((RELEASES / release / f"{part}.json").read_text())


def each(*parts):
    cases = [(release, part, name) for release in NAMES for part in parts for name in recorded(release, part)]
    return pytest.mark.parametrize(("release", "part", "name"), cases, scope="module")


def pytest_generate_tests(metafunc):
    if "release" in metafunc.fixturenames and "part" not in metafunc.fixturenames:
        metafunc.parametrize("release", NAMES, scope="module")


def get(client, path, **more):
    answer = send(client, {"method": "GET", "path": path} | more)
    assert answer["status"] == 200, answer
    return answer["body"]


def opened(server, held):
    """What a server shows of its data folder before anything is changed, and then how the queued jobs end."""
    client = server.client
    client.headers.update({"authorization": f"Bearer {held['key']}"} if held["key"] else {})
    requests = [{"path": "/v1/jobs"}, {"path": "/v1/datasets"}]
    requests += [{"path": f"/v1/jobs/{x['job']['id']}", "until": "ended"} for x in held["queued"]]
    jobs, datasets, *ended = (send(client, {"method": "GET"} | request)["body"] for request in requests)
    client.headers.pop("authorization", None)
    return SimpleNamespace(jobs=jobs, datasets=datasets, ended=ended)


@pytest.fixture(scope="module")
def now(release, tmp_path_factory):
    """Today's servers and their answers. They start side by side, as that is much of the time."""
    home, folders = tmp_path_factory.mktemp("compatibility"), recorded(release, "folders")
    for name in folders:
        shutil.copytree(RELEASES / release / name, home / name)
    with ExitStack() as stack, ThreadPoolExecutor(3) as threads:
        scheduler = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        address = f"tcp://127.0.0.1:{scheduler.getsockname()[1]}"
        settings = {
            "default": {"XDG_DATA_HOME": home},
            "keyed": recorded(release, "surface")["configuration"] | {"LOGDET_DATA_DIR": home / "keyed"},
            "public": KEPT
            | {"LOGDET_DATA_DIR": home / "public"}
            | {"LOGDET_DASK_SCHEDULER": address, "LOGDET_DASK_MIN_ENTRIES": 10**6},
        }
        started = time.time()
        starting = {name: threads.submit(stack.enter_context, serve(**x)) for name, x in settings.items()}
        servers = {name: future.result() for name, future in starting.items()}
        requests = threads.submit(replay, servers["default"].client, recorded(release, "requests"))
        shown = {name: opened(servers[name], held) for name, held in folders.items()}
        configured = replay(servers["keyed"].client, recorded(release, "configured"))
        commands = recorded(release, "commands") | {x: {"words": [x, "--help"]} for x in ("serve", "estimate")}
        found = probe(commands, recorded(release, "calls"), servers["keyed"].url)
        found |= {"requests": requests.result(), "configured": configured}
        yield SimpleNamespace(servers=servers, shown=shown, found=found, home=home, started=started, dask=scheduler)
        for server in servers.values():
            server.process.terminate()
        for server in servers.values():
            server.process.wait(30)


@pytest.fixture
def held(release, folder):
    return recorded(release, "folders")[folder]


@pytest.fixture
def owner(now, held, folder):
    """A client of the server that has opened this folder, with the key of what is in it."""
    client = now.servers[folder].client
    client.headers.update({"authorization": f"Bearer {held['key']}"} if held["key"] else {})
    yield client
    client.headers.pop("authorization", None)


def test_there_is_a_recording():
    assert "182d9eb" in NAMES


def test_the_schema_has_only_grown(release, now):
    assert breaks(recorded(release, "schema"), get(now.servers["default"].client, "/openapi.json")) == []


@each("requests", "configured")
def test_a_request_gets_an_agreeing_answer(release, part, name, now):
    exchange, new = recorded(release, part)[name], now.found[part][name]
    old, request = exchange["answer"], exchange["request"]
    assert (new["status"], new["type"]) == (old["status"], old["type"]), new["body"]
    assert list(departures(old["body"], new["body"])) == []
    assert exchange["provokes"] in {None, *codes_in(new["body"])}

    assert old["headers"].keys() <= new["headers"].keys()
    for header in ("access-control-allow-origin", "www-authenticate"):
        assert new["headers"].get(header) == old["headers"].get(header)
    if "x-request-id" in request.get("headers", {}):
        assert new["headers"]["x-request-id"] == old["headers"]["x-request-id"]
    if "location" in old["headers"]:
        assert new["headers"]["location"] == old["headers"]["location"].replace(
            old["body"]["id"], new["body"]["id"]
        )

    plan = request.get("json", request.get("form", {})).get("plan")
    if plan and plan.keys() == old["body"]["plan"].keys():
        assert list(changes(old["body"]["plan"], new["body"]["plan"])) == [], "A whole plan holds the work fixed"


@each("commands")
def test_a_command_gets_an_agreeing_answer(release, part, name, now):
    old, new = recorded(release, part)[name]["answer"], now.found[part][name]
    assert new["status"] == old["status"], new
    if isinstance(old["output"], str):
        before, after = (re.sub(r"-?\d+\.\d+", lambda x: f"{float(x[0]):.9g}", y["output"]) for y in (old, new))
        assert after == before
    else:
        assert list(departures(old["output"], new["output"])) == []


@each("calls")
def test_a_call_of_the_library_gets_an_agreeing_answer(release, part, name, now):
    new = now.found[part][name]
    assert list(departures(recorded(release, part)[name]["answer"], new)) == [], new


def test_every_flag_is_offered(release, now):
    for command, flags in recorded(release, "surface")["flags"].items():
        # An option's line begins with it. Elsewhere, the help only mentions it.
        lines = re.findall(r"^  (-\S.*?)(?:  |$)", now.found["commands"][command]["output"], re.MULTILINE)
        assert set(flags) <= set(re.findall(r"--[\w-]+", " ".join(lines)))


def test_every_export_takes_the_same_arguments(release, now):
    exports = recorded(release, "surface")["exports"]
    assert exports.keys() <= now.found["exports"].keys()
    for name, old in exports.items():
        new = now.found["exports"][name]
        assert set(old["fields"]) <= set(new["fields"]), name
        assert set(old["bases"]) <= set(new["bases"]), name
        parameters = {x["name"]: x | {"place": k} for k, x in enumerate(new["parameters"])}
        for place, before in enumerate(old["parameters"]):
            after = parameters.pop(before["name"], None)
            assert after, (name, before)
            assert after["kind"] in (before["kind"], "POSITIONAL_OR_KEYWORD"), (name, before)
            assert before["kind"] == "KEYWORD_ONLY" or after["place"] == place, (name, before)
            assert before["default"] in (None, after["default"]), (name, before)
        assert [x for x in parameters.values() if x["default"] is None and "VAR_" not in x["kind"]] == [], name


def test_the_codes_that_no_request_provokes_are_still_in_the_source(release, now):
    parts = [recorded(release, part) for part in ("requests", "configured", "commands", "calls")]
    provoked = codes_in([x["answer"] for part in parts for x in part.values() if x.get("provokes", True)])
    spelled = {
        argument.value
        for path in Path(now.found["package"]).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Call)
        for argument in (*node.args, *(keyword.value for keyword in node.keywords))
        if isinstance(argument, ast.Constant)
    }
    assert set(recorded(release, "surface")["codes"]) - provoked - spelled == set()


def test_every_metric_keeps_its_type_and_labels(release, now):
    series = metrics(now.servers["default"].client)
    for name, old in recorded(release, "surface")["metrics"].items():
        assert name in series
        assert series[name]["type"] == old["type"], name
        assert set(old["labels"]) <= set(series[name]["labels"]), name


def test_the_defaults_mean_the_same(release, now):
    server = now.servers["default"]
    limits = get(server.client, "/v1/limits")
    assert list(changes(recorded(release, "surface")["default limits"], limits)) == []
    # These follow the machine, which a cgroup may make smaller.
    assert 2 <= limits["workers"] <= max(2, min(4, psutil.cpu_count() // 2))
    assert limits["max_memory_bytes"] == limits["total_memory_bytes"] <= psutil.virtual_memory().total * 3 // 4
    assert any((now.home / "logdet").iterdir())
    listening = [x.laddr.ip for x in psutil.Process(server.pid).net_connections() if x.status == "LISTEN"]
    assert listening == ["127.0.0.1"]
    assert "8000" in now.found["commands"]["serve"]["output"]


def test_every_setting_is_read(release, now):
    """Those with a number in /v1/limits, and keys and origins, also show their effect in the recorded requests."""
    surface = recorded(release, "surface")
    apart = {"LOGDET_DATA_DIR", "LOGDET_DASK_SCHEDULER", "LOGDET_DASK_MIN_ENTRIES"}
    assert set(surface["settings"]) == surface["configuration"].keys() | apart
    for server in now.servers.values():
        assert [line for line in server.log().splitlines() if "variable" in line and "LOGDET_" in line] == []


def test_a_bad_setting_stops_the_start_and_is_named(release):
    names = set(recorded(release, "surface")["settings"]) - {"LOGDET_DATA_DIR", "LOGDET_DASK_SCHEDULER"}
    ran = subprocess.run(
        [LOGDET, "serve", "--host", "127.0.0.1", "--port", "0"],
        env=environment(**dict.fromkeys(names, "not valid")),
        capture_output=True,
        text=True,
        timeout=60,
    )
    assert ran.returncode != 0
    assert names <= set(re.findall(r"LOGDET_\w+", ran.stderr))


def test_the_cluster_settings_send_work_to_the_scheduler(now):
    """4,000 points are too few for the default of LOGDET_DASK_MIN_ENTRIES."""
    client = now.servers["public"].client
    id = submit(client, ENDLESS | {"points": [k / 4000 for k in range(4000)], "budget": 100})
    try:
        now.dask.settimeout(60)
        connection, (host, _) = now.dask.accept()
        connection.close()
    finally:
        client.delete(f"/v1/jobs/{id}")
    assert host == "127.0.0.1"


@FOLDERS
def test_a_data_folder_is_listed_whole(now, held, folder):
    shown = now.shown[folder]
    assert [job["id"] for job in shown.jobs["jobs"]] == [job["id"] for job in held["jobs"]]
    assert {job["status"] for job in held["jobs"]} == {"succeeded", "failed", "cancelled", "queued"}
    for old, new in zip(held["jobs"], shown.jobs["jobs"], strict=True):
        assert list((changes if old["finished_at"] else departures)(old, new)) == []
    before, after = (
        {dataset["id"]: dataset | {"expires_at": None, "bytes": None} for dataset in listing["datasets"]}
        for listing in (held, shown.datasets)
    )
    assert before.keys() == after.keys()
    assert list(changes(before, after)) == []


@FOLDERS
def test_ended_jobs_are_returned_as_stored(held, owner):
    for job in (x["job"] for x in held["ended"]):
        assert list(changes(job, get(owner, f"/v1/jobs/{job['id']}"))) == []
        assert list(changes(job, get(owner, f"/v1/jobs/{job['id']}/events"))) == []


@FOLDERS
def test_queued_jobs_run(now, held, folder):
    for queued, job in zip(held["queued"], now.shown[folder].ended, strict=True):
        assert list(departures(queued["outcome"], job)) == []
        assert job["created_at"] == queued["job"]["created_at"]
        assert datetime.fromisoformat(job["finished_at"]).timestamp() > now.started


@FOLDERS
def test_stored_datasets_give_agreeing_answers(held, owner):
    for use in held["uses"]:
        answer = send(owner, {"method": "POST", "path": "/v1/logdet", "json": use["json"]})
        assert list(departures(use["answer"], answer["body"])) == []


@FOLDERS
def test_idempotency_keys_still_name_their_jobs(held, owner):
    keyed = [x for x in held["ended"] + held["queued"] if "headers" in x["request"]]
    assert keyed
    for stored in keyed:
        again = send(owner, {"method": "POST", "path": "/v1/jobs"} | stored["request"])
        assert (again["status"], again["body"].get("id")) == (202, stored["job"]["id"]), again
        other = owner.post("/v1/jobs", json=held["uses"][0]["json"], headers=stored["request"]["headers"])
        assert (other.status_code, other.json().get("code")) == (422, "idempotency_mismatch")


def test_another_key_sees_nothing_of_a_data_folder(release, now):
    keys = recorded(release, "surface")["configuration"]["LOGDET_API_KEYS"].split(",")
    keys.remove(recorded(release, "folders")["keyed"]["key"])
    client, headers = now.servers["keyed"].client, {"authorization": f"Bearer {keys[0]}"}
    assert get(client, "/v1/jobs", headers=headers)["jobs"] == []
    assert get(client, "/v1/datasets", headers=headers)["datasets"] == []

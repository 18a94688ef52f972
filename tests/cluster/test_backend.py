"""The service on a real cluster, over TLS."""

import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

from app.cluster import backend, link, remote
from app.cluster.bundles import bundle
from app.core import Kernel, KernelMatrix, Options, logdet
from app.core.operators.kernel import KernelOperator
from app.errors import ServiceError
from tests.cluster.support import cluster
from tests.support import TINY, answer, job_when, problem, serve, submit, wait_until

POINTS = np.random.default_rng(0).random((5000, 2)) * 30
SKETCH = {
    "kernel": {"type": "matern", "lengthscale": 9},
    "points": POINTS.tolist(),
    "shift": 0.5,
    "budget": 50,
    "seed": 1,
}
AUTO = SKETCH | {"kernel": {"type": "rbf"}, "budget": None, "rtol": 3e-3, "gradient": True}
LONG_RANGE = AUTO | {"kernel": SKETCH["kernel"]}
# Too many columns for a hierarchy.
WIDE = SKETCH | {"points": (np.random.default_rng(0).random((5000, 8)) * 30).tolist()}


@pytest.fixture(scope="module")
def dask():
    with cluster(2, tls=True) as running:
        yield running


@pytest.fixture(scope="module")
def spread(dask):
    with serve(LOGDET_DASK_MIN_ENTRIES=10**6, **dask.settings) as server:
        dask.wait_for_workers()
        assert server.fork_server().num_threads() == 1, "it is forked"
        yield server.client


def assert_same(found, local):
    assert (found["diagnostics"]["backend"], local["diagnostics"]["backend"]) == ("dask", "local")
    assert found["diagnostics"]["matvecs"] == local["diagnostics"]["matvecs"]
    digits = 1e-12 if local["diagnostics"]["precision"] == "float64" else 1e-7
    assert [found["logdet"], *found["interval"]] == pytest.approx([local["logdet"], *local["interval"]], rel=digits)


@pytest.mark.parametrize(
    ("request_", "product"),
    [(WIDE, "tiled"), (AUTO, "tiled"), (SKETCH, "hierarchical"), (LONG_RANGE, "hierarchical")],
)
def test_the_same_seed_gives_the_local_answer(spread, client, request_, product):
    found, local = answer(spread, request_), answer(client, request_)
    assert_same(found, local)
    assert found["diagnostics"]["product"] == product
    assert (found["diagnostics"]["workers"], local["diagnostics"]["workers"]) == (2, 0)
    if local["gradient"]:
        assert found["gradient"]["shift"] == pytest.approx(local["gradient"]["shift"], rel=1e-4)


def test_small_problems_stay_local(spread):
    assert answer(spread, SKETCH, points=POINTS[:500].tolist())["diagnostics"]["backend"] == "local"


def test_the_preconditioners_rows_are_spread_where_that_pays(dask, spread, monkeypatch):
    matrix, options = KernelMatrix(Kernel("matern", lengthscale=3), POINTS), Options(shift=0.1, rtol=1e-3, seed=1)
    with dask.client() as client:
        monkeypatch.setattr(link, "Client", lambda *_, **__: client)
        monkeypatch.setattr(link.Link, "close", lambda _: None)
        with backend.on_cluster(dask.address, 10**18):
            local = logdet(matrix, options)
        # As if the service had one core, and the network were free.
        monkeypatch.setattr(backend.resources, "cores", lambda: 1)
        monkeypatch.setattr(backend, "_COST_OF_A_ROUND", -1)
        with backend.on_cluster(dask.address, 10**18):
            found = logdet(matrix, options)
    assert (local.diagnostics.backend, found.diagnostics.backend) == ("local", "dask")
    assert (found.diagnostics.strategy, found.logdet) == ("vecchia", local.logdet)


def test_a_hierarchical_product_goes_only_where_that_is_forecast_to_be_faster(dask, spread, monkeypatch):
    matrix, options = KernelMatrix(Kernel("matern", 9), POINTS), Options(shift=0.5, budget=100, seed=1)
    with dask.client() as client:
        monkeypatch.setattr(link, "Client", lambda *_, **__: client)
        monkeypatch.setattr(link.Link, "close", lambda _: None)
        monkeypatch.setattr(backend.resources, "cores", lambda: 1)
        with backend.on_cluster(dask.address, 1):
            local = logdet(matrix, options)
        monkeypatch.setattr(backend, "_COST_OF_A_ROUND", -1)
        with backend.on_cluster(dask.address, 1):
            found = logdet(matrix, options)
    assert [(r.diagnostics.product, r.diagnostics.backend) for r in (local, found)] == [
        ("hierarchical", "local"),
        ("hierarchical", "dask"),
    ]
    assert found.logdet == local.logdet


def test_a_worker_of_another_release_is_refused(dask, spread, monkeypatch):
    monkeypatch.setattr(remote, "DIGEST", "another")
    with dask.client() as client:
        monkeypatch.setattr(link, "Client", lambda *_, **__: client)
        with backend.on_cluster(dask.address, 1, insist=True), pytest.raises(ServiceError, match="another release"):
            logdet(KernelMatrix(Kernel("rbf"), POINTS), Options(shift=1, budget=20))


def test_cancelling_frees_the_cluster(dask, spread):
    id = submit(spread, SKETCH | {"method": "slq", "budget": 4900})
    with dask.client() as client:

        def tasks():
            return client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))

        wait_until(tasks)
        spread.post(f"/v1/jobs/{id}/cancel")
        assert wait_until(lambda: not tasks())


def test_a_worker_lost_and_one_added_in_mid_run_change_nothing(dask, spread, client):
    request = SKETCH | {"lanczos_steps": 20, "budget": 100}
    id = submit(spread, request)
    assert job_when(spread, id, lambda job: job["progress"]["phase"] == "probing")["status"] == "running"
    for worker in dask.workers:
        worker.kill()
        worker.wait()
    time.sleep(1)
    assert job_when(spread, id, "running"), "with no worker left, it waits"
    dask.add_worker()
    assert_same(job_when(spread, id, "succeeded")["result"], answer(client, request))


def test_a_worker_with_another_processor_gives_the_local_answer(dask, spread, client, tmp_path):
    for worker in dask.workers:
        worker.kill()
    dask.add_worker(NUMBA_CPU_NAME="generic", NUMBA_CACHE_DIR=str(tmp_path))
    for request in (WIDE | {"budget": 38}, SKETCH | {"budget": 400}):
        request |= {"method": "slq", "lanczos_steps": 2}
        assert_same(answer(spread, request), answer(client, request))


def test_a_cluster_without_workers_is_given_up_on(dask, spread, monkeypatch):
    for worker in dask.workers:
        worker.kill()
    with dask.client() as client:
        monkeypatch.setattr(link, "Client", lambda *_, **__: client)
        monkeypatch.setattr(link, "_NO_WORKERS_SECONDS", 1)
        with backend.on_cluster(dask.address, 1, insist=True), pytest.raises(ServiceError, match="no worker"):
            logdet(KernelMatrix(Kernel("rbf"), POINTS), Options(shift=1, budget=20))


def test_a_slow_scheduler_is_waited_for(monkeypatch):
    monkeypatch.setattr(link, "_ANSWER_SECONDS", 1)
    with cluster(0) as plain:
        plain.wait_for_workers()
        connected = link.Link(plain.address)
        plain.scheduler.send_signal(signal.SIGSTOP)
        threading.Timer(3, plain.scheduler.send_signal, [signal.SIGCONT]).start()
        assert connected.count() == 0
        connected.close()


def test_a_scheduler_without_the_package_is_named(tmp_path, monkeypatch):
    (tmp_path / "app.py").write_text("raise ImportError")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    with cluster(0) as plain:
        plain.wait_for_workers()
        connected = link.Link(plain.address)
        with pytest.raises(ServiceError, match="it needs this package too"):
            connected.gather(connected.send([1]))
        connected.close()


def test_a_scheduler_that_dies_or_is_unreachable_is_a_503(dask, spread):
    id = submit(spread, WIDE)
    job_when(spread, id, lambda job: job["progress"]["matvecs"])
    dask.scheduler.kill()
    assert "cannot be reached" in problem(spread.post("/v1/logdet", json=SKETCH), 503, "cluster_unavailable")
    assert job_when(spread, id, "failed")["error"]["code"] == "cluster_unavailable"
    assert answer(spread, TINY)


@pytest.mark.parametrize("lengthscale", [0.05, 9])
def test_bundles_are_balanced_and_hold_every_tile_once(lengthscale):
    points = np.random.default_rng(0).random((20_000, 2)) * 30
    operator = KernelOperator(KernelMatrix(Kernel("rbf", lengthscale), points))
    tiling = operator.products.tiled(operator.precision).tiling
    _, bundles = bundle(tiling, 20_032, 1)
    assert sum(part.entries for part in bundles) == tiling.entries
    assert bundles[0].entries <= tiling.entries / 6


def test_without_the_setting_dask_is_not_imported():
    script = (
        "import sys, app.main, app.jobs.worker; print([m for m in ('dask', 'distributed') if m in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"

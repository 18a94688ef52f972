"""A real Dask scheduler and workers on loopback, for tests and benchmarks."""

import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

from distributed import Client, Security

from tests.support import free_port, wait_until


class Cluster:
    def __init__(self, stack, tls):
        self._stack, self._folder = stack, stack.enter_context(tempfile.TemporaryDirectory())
        #: What the service needs in its environment to join.
        self.settings, security = {}, None
        if tls:
            key, certificate = (f"{self._folder}/{name}.pem" for name in ("key", "certificate"))
            request = ["req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=localhost"]
            subprocess.run(
                ["openssl", *request, "-keyout", key, "-out", certificate], check=True, capture_output=True
            )
            files = {"CA_FILE": certificate}
            for role in ("SCHEDULER", "WORKER", "CLIENT"):
                files |= {f"{role}__KEY": key, f"{role}__CERT": certificate}
            self.settings = {f"DASK_DISTRIBUTED__COMM__TLS__{name}": path for name, path in files.items()}
            security = Security(tls_ca_file=certificate, tls_client_key=key, tls_client_cert=certificate)
        protocol, port = "tls" if tls else "tcp", free_port()
        self.address = self.settings["LOGDET_DASK_SCHEDULER"] = f"{protocol}://127.0.0.1:{port}"
        self.scheduler = self._start("scheduler", "--protocol", protocol, "--port", str(port))
        self.workers, self._security = [], security

    def _start(self, *arguments, **variables):
        local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command = [Path(sys.executable).with_name("dask"), *arguments, *local]
        environment = os.environ | self.settings | variables | {"DASK_TEMPORARY_DIRECTORY": self._folder}
        process = self._stack.enter_context(subprocess.Popen(command, env=environment, stderr=subprocess.DEVNULL))
        self._stack.callback(process.kill)
        return process

    def add_worker(self, **variables):
        self.workers.append(self._start("worker", self.address, "--nthreads", "1", "--no-nanny", **variables))

    @contextmanager
    def client(self):
        with Client(self.address, security=self._security, timeout=120, set_as_default=False) as client:
            yield client

    def wait_for_workers(self):
        with self.client() as client:
            wait_until(lambda: len(client.nthreads()) == sum(worker.poll() is None for worker in self.workers))


@contextmanager
def cluster(workers, *, tls=False):
    with ExitStack() as stack:
        running = Cluster(stack, tls)
        for _ in range(workers):
            running.add_worker()
        yield running

"""What the benchmarks share: arguments, timed requests, memory readings and tables."""

import argparse
import json
import subprocess
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path


def arguments(description, *, data=False, **defaults):
    """Parse the command line. Each keyword becomes an option with that default."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    if data:
        parser.add_argument("--data", type=Path, help="a folder of real data, laid out as docs/benchmarks.md says")
    for name, default in defaults.items():
        many = isinstance(default, list)
        kind = type(default[0] if many else default)
        parser.add_argument(
            f"--{name.replace('_', '-')}",
            type=kind,
            nargs="*" if many else None,
            default=default,
            help="%(default)s",
        )
    return parser.parse_args()


def timed(function):
    started = time.perf_counter()
    value = function()
    return value, time.perf_counter() - started


def ask(server, body, route="/v1/logdet"):
    """The result, with `elapsed`: seconds from the first byte sent to the last received."""
    content = json.dumps(body).encode()
    return _result(lambda: server.client.post(route, content=content))


def upload(server, content, **fields):
    return _result(lambda: server.client.post("/v1/logdet/upload", files={"matrix": content}, data=fields))


def curl(server, route, *options):
    """As `ask`, for large files: curl takes little of the processor from the server."""
    command = ["curl", "-sS", "--fail-with-body", "--noproxy", "*", server.url + route, *options]
    output, elapsed = timed(lambda: subprocess.check_output(command))
    return json.loads(output) | {"elapsed": elapsed}


def _result(send):
    response, elapsed = timed(send)
    if response.is_error:
        raise RuntimeError(response.text)
    return response.json() | {"elapsed": elapsed}


@contextmanager
def watched(server):
    """Yields a function for the peak resident gigabytes of the server and its largest worker together (Linux).

    A worker that has grown is replaced as soon as it answers, so its high-water mark is read while it runs.
    """
    peaks = {}

    def gigabytes():
        for pid in (server.pid, *(worker.pid for worker in server.workers())):
            with suppress(OSError, IndexError):
                peaks[pid] = int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0]) * 1024e-9
        return peaks[server.pid] + max(peak for pid, peak in list(peaks.items()) if pid != server.pid)

    gigabytes()
    with repeating(gigabytes, 0.1):
        yield gigabytes


@contextmanager
def repeating(action, seconds):
    """Call the action from another thread, with this pause between calls."""
    done = threading.Event()

    def repeat():
        while not done.wait(seconds):
            action()

    (thread := threading.Thread(target=repeat)).start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def header(*names):
    row(*names)
    print("|" + "---|" * len(names))


def row(*cells):
    print(
        "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |",
        flush=True,
    )

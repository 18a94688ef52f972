"""The program of the process that workers are forked from.

It loads and warms everything once, which takes seconds, and a fork then takes milliseconds. That is what makes
killing a worker a cheap way to cancel its work. It starts no thread, so forking it is safe. Where BLAS does
not allow even that, each fork at once becomes a new interpreter, and takes those seconds again.
"""

import gc
import importlib
import os
import socket
import sys
import time
import traceback
from collections.abc import Callable

from app.lifetime import die_with


def main(server: int, control_descriptor: int, flags_descriptor: int, cluster: int, spawns: int) -> None:
    work = _warm(server, cluster)
    with socket.socket(fileno=control_descriptor) as control:
        control.sendall(b"\0")
        while descriptors := socket.recv_fds(control, 1, 1)[1]:
            if _fork_orphan():
                try:
                    control.close()
                    if spawns:
                        _spawn(server, descriptors[0], flags_descriptor, cluster)
                    die_with(server)
                    work(descriptors[0], flags_descriptor)
                except BaseException as error:
                    traceback.print_tb(error.__traceback__)
                    os._exit(1)
                os._exit(0)
            os.close(descriptors[0])


def _warm(server: int, cluster: int) -> Callable[[int, int], None]:
    """Gives the life of a worker, from the descriptors of its link and of the busy flags."""
    die_with(server)
    # Loading these takes a while, and this process must not outlive its server even then.
    from app import logs

    logs.configure()
    from app.core.runtime import resources
    from app.jobs.link import BusyFlags
    from app.jobs.warmup import warm_up
    from app.jobs.worker import work

    if cluster:
        importlib.import_module("app.cluster.backend")
    resources.configure(threads=lambda: 1)
    warm_up()
    # Otherwise a collection would walk Numba's many objects in some request, and unshare their pages.
    gc.collect()
    gc.freeze()
    return lambda link, flags: work(socket.socket(fileno=link), BusyFlags(flags))


def _spawn(server: int, link: int, flags: int, cluster: int) -> None:
    """Become a new interpreter, which finds the loops compiled."""
    for descriptor in (link, flags):
        os.set_inheritable(descriptor, True)
    numbers = map(str, (server, link, flags, cluster))
    os.execv(sys.executable, [sys.executable, "-P", "-m", "app.jobs.fork_server", "worker", *numbers])


def _fork_orphan() -> bool:
    """True in a new process that the server has adopted, so that it does not depend on this one."""
    if child := os.fork():
        os.waitpid(child, 0)
        return False
    between = os.getpid()
    if os.fork():
        os._exit(0)
    # A group of its own, so that whatever it starts is stopped with it.
    os.setpgid(0, 0)
    while os.getppid() == between:
        time.sleep(0.001)
    return True


if __name__ == "__main__":
    if sys.argv[1] == "worker":
        _server, _link, _flags, _cluster = map(int, sys.argv[2:])
        _warm(_server, _cluster)(_link, _flags)
    else:
        main(*map(int, sys.argv[1:]))

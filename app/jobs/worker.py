"""The program of a worker process: warm up, say so, then answer one request at a time."""

import gc
import pickle
import socket
import sys
from typing import Any, BinaryIO

from app.jobs.link import HEADER, BusyFlags, frame
from app.lifetime import die_with


def main(server_pid: int, socket_descriptor: int, flags_descriptor: int, slot: int) -> None:
    die_with(server_pid)
    # Loading these takes a while, and a worker must not outlive its server even then.
    from app.core import resources
    from app.jobs.task import answer
    from app.jobs.warmup import warm_up

    flags, cores = BusyFlags(flags_descriptor), resources.cores()
    with socket.socket(fileno=socket_descriptor) as link, link.makefile("rb") as incoming:
        limits, memory = _read(incoming, incoming.read(HEADER.size))
        resources.configure(threads=lambda: flags.share(cores), memory=memory)
        warm_up()
        # Otherwise a full collection would walk Numba's many objects in the middle of some request.
        gc.collect()
        gc.freeze()
        link.sendall(frame("ready"))
        while header := incoming.read(HEADER.size):
            flags[slot] = True
            outcome = answer(_read(incoming, header), limits)
            flags[slot] = False
            link.sendall(frame(outcome))


def _read(incoming: BinaryIO, header: bytes) -> Any:
    return pickle.loads(incoming.read(*HEADER.unpack(header)))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

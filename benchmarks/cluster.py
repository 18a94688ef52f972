"""Do two one-thread Dask workers halve the time of one, and what does a product cost in bytes and seconds?

The request is a fixed number of float64 products with a block of 16 probes, on points in eight columns, which
leave no tile out and no tree helps.
The three set-ups take turns. Even an idle Dask process uses the processor, so those not in use are suspended.
"""

import signal
from contextlib import ExitStack

import numpy as np
import psutil

from benchmarks.harness import arguments, ask, header, row
from tests.cluster.support import cluster
from tests.inputs.writers import saved
from tests.support import serve, store


def counters(dask):
    """Bytes on loopback and between workers, tasks, and the scheduler's processor time."""
    with dask.client() as client:
        moved = client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total)
        tasks = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
    seconds = sum(psutil.Process(dask.scheduler.pid).cpu_times()[:2])
    return np.array([psutil.net_io_counters(pernic=True)["lo"].bytes_sent, sum(moved.values()), tasks, seconds])


def only(running, clusters):
    for dask in filter(None, clusters):
        for process in (dask.scheduler, *dask.workers):
            process.send_signal(signal.SIGCONT if dask is running else signal.SIGSTOP)


def main():
    options = arguments(__doc__, n=70_000, products=2, rounds=3)
    points = saved(np.save, np.random.default_rng(0).random((options.n, 8)))
    body = {"kernel": {"type": "rbf", "lengthscale": 0.5}, "shift": 1, "method": "slq", "seed": 1}
    body |= {"lanczos_steps": options.products, "budget": 16 * options.products}
    with ExitStack() as stack:
        clusters = [stack.enter_context(cluster(1)), stack.enter_context(cluster(2)), None]
        servers = [stack.enter_context(serve(**dask.settings if dask else {})) for dask in clusters]
        for dask, server in zip(clusters[:2], servers, strict=False):
            dask.wait_for_workers()
            ask(server, body | {"points": np.random.default_rng(0).random((11_000, 8)).tolist()})
        body["points"] = [store(server.client, "points", points) for server in servers][-1]

        header("Seconds a product: one worker", "Two workers", "Local, two threads", "One / two", "Two / local")
        table, answers = [], set()
        for _ in range(options.rounds):
            seconds = []
            for dask, server in zip(clusters, servers, strict=True):
                only(dask, clusters)
                before = counters(dask) if dask is clusters[1] else None
                result = ask(server, body)
                if before is not None:
                    loopback, between, tasks, scheduler = (counters(dask) - before) / options.products
                seconds.append(result["elapsed"] / options.products)
                answers.add((result["diagnostics"]["backend"], result["logdet"]))
            table.append([*seconds, seconds[0] / seconds[1], seconds[1] / seconds[2]])
            row(*table[-1])
        print("\nMedians:", np.median(table, axis=0).round(2), "\nAnswers:", sorted(answers))
        print(f"A product on two workers: {loopback / 1e6:.0f} MB in all, {between / 1e6:.0f} between them;")
        print(f"{tasks:.0f} tasks; {scheduler:.2f} s of the scheduler's processor.")


if __name__ == "__main__":
    main()

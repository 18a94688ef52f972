"""Do two one-thread Dask workers halve the time of one, and what does a product cost in bytes and seconds?

The request is a fixed number of float64 products with a block of 16 probes, on a kernel with no tile to leave out.
"""

from contextlib import ExitStack

import numpy as np
import psutil

from benchmarks.harness import arguments, ask, header, row
from tests.cluster.support import cluster
from tests.inputs.writers import saved
from tests.support import serve, store


def traffic(client):
    """Bytes that workers have fetched from each other, and tasks that the scheduler has seen end."""
    moved = client.run(lambda dask_worker: dask_worker.transfer_incoming_bytes_total)
    tasks = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
    return np.array([psutil.net_io_counters(pernic=True)["lo"].bytes_sent, sum(moved.values()), tasks], float)


def main():
    options = arguments(__doc__, n=100_000, products=3, repeats=2)
    points = saved(np.save, np.random.default_rng(0).random((options.n, 2)))
    steps = options.products
    body = {"kernel": {"type": "rbf", "lengthscale": 0.5}, "shift": 1, "method": "slq", "seed": 1}
    body |= {"lanczos_steps": steps, "budget": 16 * steps}
    with ExitStack() as stack:
        clusters = {"One worker": stack.enter_context(cluster(1)), "Two workers": stack.enter_context(cluster(2))}
        servers = {name: stack.enter_context(serve(**dask.settings)) for name, dask in clusters.items()}
        servers["Local, two threads"] = stack.enter_context(serve())
        requests = {
            name: body | {"points": store(server.client, "points", points)} for name, server in servers.items()
        }
        for name, dask in clusters.items():
            dask.wait_for_workers()
            ask(servers[name], body | {"points": np.random.default_rng(0).random((11_000, 2)).tolist()})

        header("Round", "Where", "Seconds a product", "Against local", "logdet")
        for number in range(1, options.repeats + 1):
            with clusters["Two workers"].client() as client:
                results, scheduler = {}, psutil.Process(clusters["Two workers"].scheduler.pid)
                for name, server in servers.items():
                    before = np.append(traffic(client), sum(scheduler.cpu_times()[:2]))
                    results[name] = ask(server, requests[name])
                    if name == "Two workers":
                        used = (np.append(traffic(client), sum(scheduler.cpu_times()[:2])) - before) / steps
            for name, result in results.items():
                ratio = result["elapsed"] / results["Local, two threads"]["elapsed"]
                row(number, name, result["elapsed"] / steps, ratio, repr(result["logdet"]))
        print(
            f"\nA product on two workers: {used[0] / 1e6:.0f} MB on loopback, of which {used[1] / 1e6:.0f} MB "
            f"between workers; {used[2]:.0f} tasks; {used[3]:.2f} s of the scheduler's processor."
        )


if __name__ == "__main__":
    main()

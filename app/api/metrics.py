"""Prometheus metrics. Labels hold names of our own alone, so there are few of them."""

from collections.abc import Iterator
from dataclasses import dataclass

from fastapi import Response
from prometheus_client import CollectorRegistry, Counter, Histogram, Metric, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.exposition import CONTENT_TYPE_PLAIN_0_0_4
from prometheus_client.registry import Collector

from app.jobs.service import Service

_REGISTRY = CollectorRegistry()
ProcessCollector(registry=_REGISTRY)
_REQUESTS = Counter("logdet_requests", "HTTP requests.", ["method", "route", "status"], registry=_REGISTRY)
_SECONDS = Histogram(
    "logdet_request_seconds",
    "The time that HTTP requests took.",
    ["route"],
    buckets=(0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 300, 1000),
    registry=_REGISTRY,
)


def count_request(method: str, route: str, status: int, seconds: float) -> None:
    _REQUESTS.labels(method, route, status).inc()
    _SECONDS.labels(route).observe(seconds)


def exposition(service: Service) -> Response:
    return Response(
        generate_latest(_REGISTRY) + generate_latest(_State(service)), media_type=CONTENT_TYPE_PLAIN_0_0_4
    )


@dataclass(frozen=True)
class _State(Collector):
    service: Service

    def collect(self) -> Iterator[Metric]:
        pool = self.service.pool
        for name, meaning, value in (
            ("workers_alive", "Warm workers, busy or idle.", len(pool.supervisor.workers)),
            ("workers_busy", "Workers that hold a task.", pool.busy),
            ("jobs_waiting", "Jobs that wait for a worker or for memory.", pool.waiting(job=True)),
            ("requests_waiting", "Direct requests that do.", pool.waiting(job=False)),
            ("memory_reserved_bytes", "The predicted memory of the running tasks.", pool.reserved),
            ("stored_bytes", "What counts against the disk quota.", self.service.folder.used),
        ):
            yield GaugeMetricFamily(f"logdet_{name}", meaning, value)
        yield CounterMetricFamily(
            "logdet_worker_deaths", "Workers that crashed or were killed.", pool.supervisor.deaths
        )
        ended = CounterMetricFamily("logdet_jobs_ended", "Jobs by how they ended.", labels=["status"])
        for status in ("succeeded", "failed", "cancelled"):
            ended.add_metric([status], self.service.jobs.ended[status])
        yield ended

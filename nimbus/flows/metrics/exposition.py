"""Rendering readings in Prometheus's text format. This module is imported at the first scrape."""

from collections.abc import Callable, Iterator, Mapping
from itertools import accumulate

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector

from nimbus.domain.metrics import BOUNDS_SECONDS, Durations
from nimbus.flows.metrics.readings import Reading
from nimbus.storage.tables.queue_depths import Backlog

_BOUNDS = [*map(str, BOUNDS_SECONDS), "+Inf"]
_COUNTERS: dict[str, tuple[str, Callable[[Reading], float]]] = {
    "failed_commits": ("Group commits that failed.", lambda it: it.metrics.failed_commits),
    "actor_restarts": ("Actors that crashed.", lambda it: it.metrics.actor_restarts),
    "cpu_seconds": ("Processor time used.", lambda it: it.cpu_seconds),
    "dropped_log_lines": ("Lines that were not logged.", lambda it: it.dropped_log_lines),
}
_GAUGES: dict[str, tuple[str, Callable[[Reading], float]]] = {
    "database_up": ("Whether it holds its database.", lambda it: it.database_up),
    "ready": ("Whether it can give verdicts.", lambda it: it.ready),
    "actors": ("Live workspace actors.", lambda it: it.actors),
    "mailbox_calls": ("Unanswered calls in all mailboxes.", lambda it: it.mailbox_calls),
    "mailbox_depth_max": ("Unanswered calls in the fullest.", lambda it: it.deepest_mailbox),
    "loop_hold_max_seconds": ("Longest in the last minute.", lambda it: it.longest_hold_seconds),
    "bytes_in_flight": ("Bodies and unsent answers held.", lambda it: it.metrics.bytes_in_flight),
}
_HISTOGRAMS: dict[str, tuple[str, Callable[[Reading], Durations]]] = {
    "verdict_seconds": ("Time to judge one credential.", lambda it: it.metrics.verdicts),
    "batch_seconds": ("Time to judge a batch of them.", lambda it: it.metrics.batches),
    "commit_seconds": ("Time of a group commit.", lambda it: it.metrics.commits),
}


class _Scrape(Collector):
    def __init__(
        self, readings: Mapping[int, Reading | None], backlogs: Mapping[str, Backlog]
    ) -> None:
        self._workers = list(map(str, readings))
        self._readings = {str(worker): each for worker, each in readings.items() if each}
        self._backlogs = backlogs

    def _verdicts(self) -> Metric:
        family = CounterMetricFamily(
            "nimbus_verdicts", "Requests judged, by outcome.", labels=["worker", "outcome"]
        )
        for worker, reading in self._readings.items():
            family.add_metric([worker, "allowed"], reading.metrics.allowed)
            for code, count in sorted(reading.metrics.refused.items()):
                family.add_metric([worker, code], count)
        return family

    def _loop_holds(self) -> Metric:
        family = CounterMetricFamily(
            "nimbus_loop_holds", "Holds of the event loop over 10 ms.", labels=["worker", "cause"]
        )
        for worker, reading in self._readings.items():
            for cause, count in reading.metrics.loop_holds.items():
                family.add_metric([worker, cause], count)
        return family

    def _numbers(self) -> Iterator[Metric]:
        up = GaugeMetricFamily("nimbus_worker_up", "Whether it reports.", labels=["worker"])
        for worker in self._workers:
            up.add_metric([worker], float(worker in self._readings))
        yield up
        for kind, table in ((CounterMetricFamily, _COUNTERS), (GaugeMetricFamily, _GAUGES)):
            for name, (about, value_of) in table.items():
                family = kind(f"nimbus_{name}", about, labels=["worker"])
                for worker, reading in self._readings.items():
                    family.add_metric([worker], float(value_of(reading)))
                yield family

    def _histograms(self) -> Iterator[Metric]:
        for name, (about, durations_of) in _HISTOGRAMS.items():
            family = HistogramMetricFamily(f"nimbus_{name}", about, labels=["worker"])
            for worker, reading in self._readings.items():
                durations = durations_of(reading)
                buckets = list(zip(_BOUNDS, accumulate(durations.counts), strict=True))
                family.add_metric([worker], buckets, durations.total_seconds)
            yield family

    def _queues(self) -> Iterator[Metric]:
        waiting = GaugeMetricFamily("nimbus_backlog", "Yet to be sent.", labels=["queue"])
        due = GaugeMetricFamily("nimbus_backlog_due", "Of those, due now.", labels=["queue"])
        for queue, backlog in self._backlogs.items():
            waiting.add_metric([queue], backlog.waiting)
            due.add_metric([queue], backlog.due)
        yield from (waiting, due)

    def collect(self) -> list[Metric]:
        labelled = [self._verdicts(), self._loop_holds()]
        return [*labelled, *self._numbers(), *self._histograms(), *self._queues()]


def render(readings: Mapping[int, Reading | None], backlogs: Mapping[str, Backlog]) -> bytes:
    registry = CollectorRegistry()
    registry.register(_Scrape(readings, backlogs))
    return generate_latest(registry)

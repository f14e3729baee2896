"""The status in Prometheus's text format."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from agewatch.status import Status
from agewatch.web.wording import time_of
from agewatch_drivers.readings import Reason
from agewatch_drivers.times import SECOND_US

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

Sample = tuple[str, str, dict[str, str], float]
"""A metric's name without the prefix, its help, the labels besides `site`, and the value."""


def exposition(status: Status, healthy: bool) -> bytes:
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    registry.register(_Gauges(status["site"], _samples(status, healthy)))
    return generate_latest(registry)


class _Gauges(Collector):
    """Even counts are gauges: a corrected setting or a replaced reading can lower any of them."""

    def __init__(self, site: str, samples: Iterable[Sample]) -> None:
        self._families: dict[str, GaugeMetricFamily] = {}
        for name, meaning, labels, value in samples:
            if name not in self._families:
                self._families[name] = GaugeMetricFamily(f"agewatch_{name}", meaning, labels=["site", *labels])
            self._families[name].add_metric([site, *labels.values()], value)

    def collect(self) -> Iterable[Metric]:
        return self._families.values()


def _samples(status: Status, healthy: bool) -> Iterator[Sample]:
    yield "healthy", "Whether /healthz answers 200.", {}, healthy
    yield "store_writable", "Whether the store can be written.", {}, status["store"]["connected"]
    for source in status["sources"]:
        yield "source_connected", "Whether a source is connected.", {"source": source["name"]}, source["connected"]
    if (influx := status["influxdb"])["enabled"]:
        yield "influxdb_connected", "Whether InfluxDB takes writes.", {}, influx["connected"]
        yield "influxdb_caught_up", "Whether InfluxDB has every result.", {}, influx["caught_up"]
        yield "influxdb_refused_points", "Points that InfluxDB refused for good.", {}, influx["refused_points"]
    for reason in Reason:
        count = status["quarantined_by_reason"].get(reason, 0)
        yield "quarantined", "Readings and messages that were set aside.", {"reason": reason.value}, count
    yield "faults", "Parts and assets that are at fault.", {}, len(status["faults"])
    alarms = status["alarms"]
    levels = Counter(alarm["level"] for alarm in alarms)
    for level in ("warning", "critical"):
        yield "alarms", "Active alarms.", {"level": level}, levels[level]
    for alarm in alarms:
        labels = {"id": alarm["id"], "asset": alarm["asset"] or "", "name": alarm["name"], "level": alarm["level"]}
        yield "alarm_active", "1 for each active alarm.", labels, 1
        yield "alarm_acknowledged", "Whether an active alarm is acknowledged.", labels, alarm["acknowledged"]
        yield "alarm_shelved", "Whether an active alarm is shelved.", labels, alarm["shelved_until"] is not None
    for target in status.get("notify", ()):
        yield (
            "notify_failing",
            "Whether a target's last attempt failed.",
            {"target": target["name"]},
            bool(target["problem"]),
        )
    for name, report in status["assets"].items():
        labels = {"asset": name, "kind": report["kind"]}
        yield from _numbers("asset", "an asset's status", labels, report)
        for key, part in report.items():
            # The health and each aspect have a date of their own.
            if isinstance(part, dict) and "as_of" in part and key != "ratings":
                yield from _numbers(f"asset_{key}", f"an asset's {key}", labels, part)
        yield from _numbers("rating", "a transformer's ratings", labels, report.get("ratings", {}))
    yield from _numbers("network", "the network, as aged", {}, status.get("network", {}))


def _numbers(prefix: str, whose: str, labels: dict[str, str], report: dict[str, Any]) -> Iterator[Sample]:
    for key, value in report.items():
        if isinstance(value, int | float):
            yield f"{prefix}_{key}", f"{key} of {whose}.", labels, value
        elif isinstance(value, str) and (key in ("since", "as_of") or key.endswith("_at")):
            yield f"{prefix}_{key}_timestamp_seconds", f"{key} of {whose}.", labels, time_of(value) / SECOND_US

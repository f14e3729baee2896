"""Ten simulated years through one live daemon, with every kind, alarms, InfluxDB and the page in use."""

import heapq
import statistics
import sys
import tempfile
import time
from itertools import groupby
from pathlib import Path

import numpy as np

from agewatch_drivers.times import now_us
from agewatch_simulators.oil import Oil
from agewatch_simulators.operations import TapChanger
from agewatch_simulators.servers import InfluxDB, Mosquitto, open_local
from agewatch_simulators.stator import Generator, random_leaks
from agewatch_simulators.switchgear import Switchgear
from agewatch_simulators.transformer import Transformer
from tests.benchmarks.measuring import cpu_s, show, timed
from tests.harness import DAY, HOUR, TRANSFORMER, Database, Rig, publish
from tests.stator_surveys import STATOR

YEAR = 365 * DAY
TURNS_A_YEAR = 12
SITE = f"""
[alarms]
recent = "4000d"
[assets.t1]{TRANSFORMER}commissioned = 2000-01-01
[assets.c1]
kind = "cable"
material = "neoprene"
commissioned = 2010-01-01
[assets.g1]
{STATOR}
[assets.s1]
kind = "switchgear"
rated_voltage_kv = 25.8
fill_pressure_kpa = 250
lockout_pressure_kpa = 200
commissioned = 2000-01-01
"""
PAGES = ("/", "/alarms", "/history", "/rating", "/metrics", "/asset?id=t1&period=week")
PAGES += tuple(f"/asset?id={name}&period=all" for name in ("t1", "c1", "g1", "s1"))


def messages(start_us, years):
    """Yield the time, asset and values of each message, in order of time."""
    chance, end_us = np.random.default_rng(0), start_us + years * YEAR
    hours = range(start_us, end_us, HOUR)
    cable_c = (round(30 + 8 * np.sin(2 * np.pi * time_us / YEAR) + chance.normal(0, 0.5), 1) for time_us in hours)
    streams = [
        ("t1", Transformer(peak_pu=1.05).samples(hours)),
        ("t1", Oil("hot-metal", end_us - YEAR // 2).samples(hours[::12], YEAR)),
        ("t1", TapChanger(per_day=6).samples(years * 365, end_us)),
        ("c1", ((time_us, {"temperature_c": value}) for time_us, value in zip(hours, cable_c, strict=True))),
        ("g1", Generator(leaks=random_leaks(chance, 2, 42, years)).samples(start_us, np.arange(0, years, 0.5))),
        ("s1", Switchgear(leak_pct_per_year=1.5).samples(hours)),
    ]

    def labelled(asset, samples):
        return ((time_us, asset, values) for time_us, values in samples if values and time_us < end_us)

    return heapq.merge(*(labelled(*stream) for stream in streams), key=lambda message: message[0])


def come_to_rest(rig):
    """Wait for the work that follows a backlog, and return the daemon's CPU time."""
    before = -1
    while (spent := cpu_s(rig.process.pid)) > before + 0.015:
        before = spent
        time.sleep(0.3)
    return spent


def status_ratio(rig, twin):
    """The twin is asked in turn with the daemon, since the machine's own speed drifts by more than the limit."""
    # Until the standing ratings have followed a backlog, each status works them out itself, which doubles its time.
    time.sleep(5)
    own_s, twin_s = np.median([(timed(rig.status)[0], timed(twin.status)[0]) for _ in range(50)], axis=0)
    return own_s / twin_s


def footprint(rig):
    process = Path(f"/proc/{rig.process.pid}")
    return {
        "Memory, MB": int((process / "statm").read_text().split()[1]) * 4096 / 1e6,
        "Open files": len(list((process / "fd").iterdir())),
        "Write-ahead log, MB": (rig.folder / "data" / "agewatch.db-wal").stat().st_size / 1e6,
    }


def feed(rig, broker, payloads, total):
    """Publish, and return the status once it accounts for `total` readings."""
    publish(broker, payloads)
    return rig.wait(
        lambda now: (
            now["influxdb"]["caught_up"]
            and sum(asset["readings"] + asset["quarantined"] for asset in now["assets"].values()) == total
        )
    )


def show_by_year(name, values):
    is_flat = values[-1] <= 1.25 * statistics.mean(values[: len(values) // 2 + 1])
    show(f"{name}, by year", ", ".join(f"{value:.3g}" for value in values), "flat", is_flat)


def main(years=10):
    start_us, sent, footprints, ratios = (now_us() - years * YEAR) // HOUR * HOUR, 0, [], []
    with (
        tempfile.TemporaryDirectory() as name,
        InfluxDB(Path(name) / "influxdb") as server,
        Mosquitto(Path(name) / "mosquitto") as broker,
        Mosquitto(Path(name) / "twin-mosquitto") as twin_broker,
        Rig(Path(name) / "site").configure(SITE, broker, database := Database(server)) as rig,
        Rig(Path(name) / "twin").configure(SITE, twin_broker, Database(server, "twin")) as twin,
    ):
        database.create_with_long_shards()
        rig.start()
        twin.start()
        for _, turn in groupby(messages(start_us, years), lambda one: (one[0] - start_us) * TURNS_A_YEAR // YEAR):
            payloads = [(f"agewatch/{asset}", {"time": time_us, **values}) for time_us, asset, values in turn]
            sent += sum(len(payload) - 1 for _, payload in payloads)
            if not footprints:
                feed(twin, twin_broker, payloads, sent)
            before = cpu_s(rig.process.pid)
            status = feed(rig, broker, payloads, sent)
            assert not status["faults"], status["faults"]
            for path in PAGES:
                open_local(rig.url + path)
            footprints.append({"CPU-seconds for a month and its pages": come_to_rest(rig) - before} | footprint(rig))
            if len(footprints) % TURNS_A_YEAR == 0:
                ratios.append(status_ratio(rig, twin))
        assert database.last("transformer", "t1") == status["assets"]["t1"]["aged_h"]
        assert "Traceback" not in rig.log, rig.log
        (changes,) = database.query("SELECT count(level) FROM alarm")
    show("Soak", f"{sent:,} readings, all accounted for; {changes['count']:,} changes of alarms")
    for key in footprints[0]:
        values = [one[key] for one in footprints]
        starts = range(0, len(values), TURNS_A_YEAR)
        show_by_year(key, [statistics.median(values[at : at + TURNS_A_YEAR]) for at in starts])
    show_by_year("A status's time, beside that of a twin with one month", ratios)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

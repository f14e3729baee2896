"""What alarms and ratings cost beside the ledger's turn that they follow: `python -m tests.benchmarks.alarms`."""

import statistics
import tempfile
import time
from pathlib import Path

from agewatch.alarms.book import Book
from agewatch.alarms.judge import Judge
from agewatch.ledger.keeper import Ledger
from agewatch.status import site_status
from agewatch.store import inbox
from agewatch.store.database import Store
from agewatch_drivers.readings import Batch, Reading
from agewatch_drivers.times import SECOND_US, now_us
from tests.benchmarks.measuring import fleet, show
from tests.harness import site_of

UP = {"name": "broker", "connected": True, "problem": None}
HEALTH = {"sources": [UP], "store": UP, "influxdb": None, "webhook": None}


def cpu_ms(call, *arguments, **options):
    started = time.process_time()
    call(*arguments, **options)
    return 1000 * (time.process_time() - started)


def measure(assets, instants, turns):
    with tempfile.TemporaryDirectory() as folder, Store(Path(folder) / "data") as store:
        site = site_of(fleet(assets), Path(folder))
        ledger, changed, ledger_ms, judge_ms = Ledger(store, site), [], [], []
        ledger.adopt()
        judge = Judge(store, site.extensions["alarms"].plans, Book(store, print, webhook=False), ledger.arrived)

        def fold():
            while (turn := ledger.step()).more or turn.changed:
                changed.extend(turn.changed)

        start_us = now_us()
        for time_us in range(start_us, start_us + turns * SECOND_US, SECOND_US):
            readings = [
                Reading(name, channel, time_us + instant * SECOND_US // instants, value)
                for name in site.assets
                for instant in range(instants)
                for channel, value in (("load_a", 700), ("top_oil_c", 55), ("ambient_c", 18))
            ]
            inbox.append(store, Batch(readings), time_us)
            changed.clear()
            ledger_ms.append(cpu_ms(fold))
            judge_ms.append(cpu_ms(judge.turn, changed, HEALTH, time_us))
        judged, folded = statistics.median(judge_ms), statistics.median(ledger_ms)
        show(f"Alarms, {assets:,} changed transformers", f"{judged:.1f} ms, {judged / folded:.1%} of the ledger's turn")
        idle = statistics.median(cpu_ms(judge.turn, [], HEALTH, time_us) for _ in range(20))
        show(f"Alarms, {assets:,} idle transformers", f"{idle:.2f} ms a turn")
        rated = cpu_ms(site.extensions["rating"].refresh, site.assets, store)
        show(f"Ratings of {assets:,} transformers", f"{rated:.0f} ms, {rated / folded:.0%} of the ledger's turn")
        whole = min(cpu_ms(site_status, store, site, HEALTH, wait=False) for _ in range(3))
        site.extensions.clear()
        bare = min(cpu_ms(site_status, store, site, HEALTH, wait=False) for _ in range(3))
        show(f"The daemon's status of {assets:,}", f"{whole:.0f} ms, against {bare:.0f} ms without alarms and ratings")


def main():
    measure(100, 10, 21)
    measure(1000, 1, 3)
    measure(10_000, 1, 3)


if __name__ == "__main__":
    main()

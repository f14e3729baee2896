"""Reports of 200 transformers with a year of hourly readings, against computing that history."""

import tempfile
import time
from pathlib import Path

import numpy as np

from agewatch.ledger import filing
from agewatch.ledger.replay import replay
from agewatch.site.loading import load_site
from agewatch.status import open_settled, site_status
from agewatch.store import blocks
from agewatch.web import pages
from agewatch_drivers.readings import Series
from tests.benchmarks.measuring import fleet, show
from tests.harness import DAY, HOUR, T0, Rig

ASSETS = 200
PERIODS = "--year 2025", "--month 2025-07", "--since 2025-03-15 --until 2025-09-15"


def fill(site):
    chance, hours = np.random.default_rng(0), np.arange(8760)
    times, daily = T0 - 365 * DAY + hours * HOUR, np.sin(2 * np.pi * hours / 24)
    with open_settled(site, create=True) as store:
        for name in site.assets:
            ambient_c = 13 - 12 * np.cos(2 * np.pi * hours / 8760) + 4 * daily + chance.normal(0, 0.4, 8760)
            load_pu = chance.uniform(0.5, 1) * (1 + 0.2 * daily) + chance.normal(0, 0.02, 8760)
            readings = {"load_pu": Series.of(times, load_pu), "ambient_c": Series.of(times, ambient_c)}
            filing.file_series(store, site, name, readings, [], source="")


def main():
    with tempfile.TemporaryDirectory() as folder:
        rig = Rig(Path(folder)).configure(fleet(ASSETS))
        fill(site := load_site(rig.config))
        with open_settled(site) as store, store.reading():
            started = time.process_time()
            for name in list(site.assets)[::20]:
                list(replay(store, blocks.find_asset(store, name), site.assets[name], 0))
            fold_s = 20 * (time.process_time() - started)
            for query in ({"show": "table"}, {}):
                started = time.process_time()
                status = site_status(store, site, {"store": {"connected": True}}, wait=False)
                pages.render("", pages.Visit(store, site, status, [], set(), query))
                show(f"The overview, {query}", f"{time.process_time() - started:.2f} CPU-s")
        for period, suffix in [*((period, "html") for period in PERIODS), (PERIODS[0], "xlsx")]:
            path, started = rig.folder / f"report.{suffix}", time.process_time()
            assert rig.cli("report", *period.split(), "-o", path).code == 0
            took_s = time.process_time() - started
            figure = f"{took_s:.1f} CPU-s, {took_s / fold_s:.2f} of folding, {path.stat().st_size / 1e6:.1f} MB"
            show(f"{period}, {suffix}", figure, "under 10 s", took_s < 10)


if __name__ == "__main__":
    main()

"""The status page on ten years of one-minute readings, against folding them all, and on a thousand assets."""

import statistics
import tempfile
from collections import deque
from pathlib import Path

from agewatch.ledger import filing
from agewatch.ledger.keeper import Ledger
from agewatch.ledger.replay import replay
from agewatch.site.loading import load_site
from agewatch.store import blocks
from agewatch.store.database import Store
from agewatch.web.charts import PERIODS
from agewatch_drivers.readings import Series
from agewatch_simulators.servers import open_local
from tests.benchmarks.history import YEAR, filled, profile
from tests.benchmarks.measuring import fleet, peak_mb, show, timed
from tests.harness import Rig

# So many rows fill a block, which is how small the blocks of live readings are.
LIVE_ROWS = blocks.SEAL_AT // 3 + 1


def answer_s(rig, path):
    return statistics.median(timed(lambda: open_local(rig.url + path))[0] for _ in range(7))


def ten_years(rig, how):
    site = load_site(rig.config)
    with Store(site.daemon.data_dir) as store, store.reading() as sql:
        fold_s, _ = timed(lambda: deque(replay(store, blocks.find_asset(store, "t0"), site.assets["t0"], 0), 0))
        (size,) = sql.execute("SELECT sum(length(outline)) FROM checkpoints").fetchone()
    show(f"Outlines, {how}", f"{size / (30 * YEAR):.2f} bytes a reading", "at most 0.5", size <= 15 * YEAR)
    with rig:
        rig.start()
        before = peak_mb(rig.process.pid)
        seconds = {period.label: answer_s(rig, f"/asset?id=t0&period={name}") for name, period in PERIODS.items()}
        show(f"An asset's page, {how}", ", ".join(f"{label} {1000 * s:.0f} ms" for label, s in seconds.items()))
        show(f"All ten years against folding them, {how}", f"{fold_s / seconds['All']:.0f}× ({fold_s:.1f} s)")
        show(f"Peak memory, {how}", f"{peak_mb(rig.process.pid):.0f} MB, from {before:.0f} MB")


def many_assets(folder):
    rig = Rig(folder).configure(fleet(1000))
    site, (times, channels) = load_site(rig.config), profile(7 * 1440)
    readings = {name: Series.of(times[::15], values[::15]) for name, values in channels.items()}
    with Store(site.daemon.data_dir) as store:
        for name in site.assets:
            filing.file_series(store, site, name, readings, [], source="")
        Ledger(store, site).settle()
    with rig:
        rig.start()
        for path in ("/api/status", "/", "/asset?id=t0", "/metrics"):
            show(f"{path}, 1,000 assets", f"{1000 * answer_s(rig, path):.0f} ms")


def main():
    with tempfile.TemporaryDirectory() as name:
        for how, rows_at_once in (("imported", YEAR), ("live", LIVE_ROWS)):
            ten_years(filled(Path(name) / how, 10 * YEAR, rows_at_once), how)
        many_assets(Path(name) / "many")


if __name__ == "__main__":
    main()

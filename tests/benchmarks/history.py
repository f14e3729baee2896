"""Long histories: the model's speed, `import`, disk, and what ten years cost beside one."""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from agewatch.ledger import filing
from agewatch.ledger.keeper import Ledger
from agewatch.physics import paper, thermal
from agewatch.site.loading import load_site
from agewatch.store import inbox
from agewatch.store.database import Store
from agewatch_drivers.readings import Batch, Reading, Series
from tests.benchmarks.measuring import fleet, median_of, peak_mb, show, timed
from tests.harness import HOUR, MINUTE, ROOT, T0, Rig

YEAR = 525_600


def profile(minutes):
    """Return one-minute readings that end at T0, with a sensor's noise and a resolution of 0.1."""
    chance, step = np.random.default_rng(0), np.arange(minutes)
    day, year = np.sin(step * (2 * np.pi / 1440)), np.sin(step * (2 * np.pi / YEAR))
    channels = {
        "load_a": (800 + 250 * day + 100 * year) * chance.normal(1, 0.005, minutes),
        "ambient_c": 14 + 5 * day + 12 * year + chance.normal(0, 0.2, minutes),
        "top_oil_c": 55 + 15 * day + 15 * year + chance.normal(0, 0.2, minutes),
    }
    return T0 - MINUTE * step[::-1], {name: values.round(1) for name, values in channels.items()}


def command(*arguments):
    subprocess.run([sys.executable, "-m", "agewatch", *arguments], check=True, capture_output=True)


def peer(folder, channels):
    np.save(file := folder / "profile.npy", [channels["load_a"] / 1000, channels["ambient_c"]])
    printed = subprocess.check_output([sys.executable, "-m", "tests.benchmarks.peer_model", file], cwd=ROOT)
    return tuple(map(float, printed.split()[-2:]))


def model_speed(folder):
    _, channels = profile(YEAR)
    inputs = np.full(YEAR, 1 / 60), channels["load_a"] / 1000, channels["ambient_c"]
    ours_s, aged = timed(lambda: thermal.aged_hours(thermal.IEC["ONAF"], paper.upgraded_rate, *inputs))
    theirs_s, their_aged_h = peer(folder, channels)
    assert abs(aged.sum() / their_aged_h - 1) < 1e-3, (aged.sum(), their_aged_h)
    return {"ratio": theirs_s / ours_s, "ours": YEAR / ours_s, "theirs": YEAR / theirs_s}


def import_speed(folder):
    times, channels = profile(1_000_000)
    stamps = np.datetime_as_string(times.astype("datetime64[us]"), "s", "UTC")
    rows = zip(stamps.tolist(), channels["load_a"].tolist(), channels["ambient_c"].tolist(), strict=True)
    rig = Rig(Path(tempfile.mkdtemp(dir=folder))).configure(fleet(1))
    (file := rig.folder / "rows.csv").write_text(
        "time,load_a,ambient_c\n" + "".join(f"{t},{a},{b}\n" for t, a, b in rows)
    )
    ours_s, _ = timed(lambda: command("import", file, "--asset", "t0", "-c", rig.config))
    theirs_s, their_aged_h = peer(folder, channels)
    assert abs(rig.status()["assets"]["t0"]["aged_h"] / their_aged_h - 1) < 1e-3
    return {"ratio": theirs_s / ours_s, "ours": ours_s, "theirs": theirs_s}


def filled(folder, minutes, rows_at_once):
    rig = Rig(folder).configure(fleet(1))
    site, (times, channels) = load_site(rig.config), profile(minutes)
    with Store(site.daemon.data_dir) as store:
        ledger = Ledger(store, site)
        for start in range(0, minutes, rows_at_once):
            part = slice(start, start + rows_at_once)
            readings = {name: Series.of(times[part], values[part]) for name, values in channels.items()}
            filing.file_series(store, site, "t0", readings, [], source="")
            ledger.settle()
    return rig


def bytes_a_reading(rig, minutes):
    return sum(file.stat().st_size for file in (rig.folder / "data").iterdir()) / (3 * minutes)


def everyday_costs(rig):
    status_s, _ = timed(lambda: command("status", "--json", "-c", rig.config))
    with rig:
        start_s, _ = timed(rig.start)
        memory = peak_mb(rig.process.pid)
        rig.stop()
    site, late = load_site(rig.config), []
    with Store(site.daemon.data_dir) as store:
        ledger = Ledger(store, site)
        for _ in range(21):
            inbox.append(store, Batch([Reading("t0", "load_a", T0 - HOUR + time.time_ns() % 10**7, 900)]), T0)
            seconds, turn = timed(ledger.step)
            assert turn.changed == ["t0"]
            late.append(seconds)
    return {"Start-up": start_s, "status": status_s, "A reading one hour late": statistics.median(late), "mb": memory}


def main(repeats=3):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        found = median_of(repeats, lambda: model_speed(folder))
        result = f"{found['ratio']:.0f}× ({found['ours']:,.0f} against {found['theirs']:,.0f} steps a second)"
        show("Thermal model and ageing, a year of minutes", result, "at least 50×", found["ratio"] >= 50)
        found = median_of(repeats, lambda: import_speed(folder))
        result = f"{found['ratio']:.1f}× ({found['ours']:.1f} s against {found['theirs']:.1f} s)"
        show("import of a million rows", result, "at least 5×", found["ratio"] >= 5)

        one, ten = (filled(folder / str(years), years * YEAR, YEAR) for years in (1, 10))
        live = bytes_a_reading(filled(folder / "live", 100_000, 20), 100_000)
        result = f"{live:.1f} bytes a reading that came live, {bytes_a_reading(ten, 10 * YEAR):.1f} imported"
        show("Disk, the whole data folder", result, "at most 3", live <= 3)
        short, long = (median_of(2 * repeats + 1, lambda rig=rig: everyday_costs(rig)) for rig in (one, ten))
        for work in ("Start-up", "status", "A reading one hour late"):
            result = f"{long[work] / short[work]:.2f}× ({1000 * long[work]:,.1f} against {1000 * short[work]:,.1f} ms)"
            show(f"{work}, ten years against one", result, "within 1.5×", long[work] <= 1.5 * short[work])
        result = f"{long['mb']:.0f} MB against {short['mb']:.0f} MB"
        show("Memory, ten years against one", result, "flat", long["mb"] <= 1.1 * short["mb"])


if __name__ == "__main__":
    main()

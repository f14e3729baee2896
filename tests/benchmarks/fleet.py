"""A fleet from a spreadsheet and one export to a report, in three commands.

python -m tests.benchmarks.fleet [--assets 200] [--days 365] [--layout long|wide|tags] [--no-cross-checks] [--dry-run]
"""

import argparse
import csv
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import openpyxl

from agewatch.physics import thermal

CHANNELS = ("load_a", "ambient_c", "top_oil_c")
SITE = """[fleet]
file = "units.xlsx"
[fleet.defaults]
kind = "transformer"
cooling = "ONAF"
top_oil_rise_k = 52
hot_spot_gradient_k = 26
loss_ratio = 6
"""


def readings(number, hours):
    """Return a sound unit's hourly values, a row for each of `CHANNELS`."""
    chance, hour = np.random.default_rng(number), np.arange(hours)
    day, year = np.sin(hour * (2 * np.pi / 24)), np.sin(hour * (2 * np.pi / 8760))
    load_pu = chance.uniform(0.5, 0.9) * (1 + 0.25 * day + 0.1 * year) * chance.normal(1, 0.02, hours)
    ambient_c = 14 + 5 * day + 12 * year + chance.normal(0, 0.5, hours)
    top_oil_c = thermal.course(thermal.IEC["ONAF"], np.ones(hours - 1), load_pu, ambient_c).top_oil_c
    return np.round([1000 * load_pu, ambient_c, top_oil_c + chance.normal(0, 0.2, hours)], 1)


def write_files(folder, assets, days, layout, cross_checks):
    names = [f"t{number}" for number in range(1, assets + 1)]
    book = openpyxl.Workbook()
    book.active.append(["id", "group", "rated_current_a", "commissioned"])
    for number, name in enumerate(names):
        book.active.append([name, f"Substation {number // 4 + 1}", 1000, f"{1985 + number % 35}-06-01"])
    book.save(folder / "units.xlsx")
    (folder / "site.toml").write_text(SITE + "cross_checks = false\n" * (not cross_checks))
    times = np.datetime_as_string(np.datetime64("2025-01-01T00:00:00") + np.arange(days * 24) * 3600).tolist()
    values = np.array([readings(number, len(times)) for number in range(assets)])
    tags = [f"{name}.{channel}" for name in names for channel in CHANNELS]
    with (folder / "export.csv").open("w", newline="") as file:
        out = csv.writer(file)
        out.writerow(["time", *{"long": ["asset", *CHANNELS], "wide": tags, "tags": ["tag", "value"]}[layout]])
        for moment, now in zip(times, values.transpose(2, 0, 1), strict=True):
            if layout == "long":
                out.writerows([moment, name, *row] for name, row in zip(names, now.tolist(), strict=True))
            elif layout == "wide":
                out.writerow([moment, *now.ravel().tolist()])
            else:
                out.writerows([moment, *pair] for pair in zip(tags, now.ravel().tolist(), strict=True))


def timed(folder, *arguments):
    """Run a command, print what it took, and return its seconds."""
    started, before = time.perf_counter(), resource.getrusage(resource.RUSAGE_CHILDREN)
    ended = subprocess.run([sys.executable, "-m", "agewatch", *arguments], cwd=folder, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr
    seconds, after = time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN)
    cpu_s = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    print(f"{arguments[0]}: {seconds:.1f} s, {cpu_s:.1f} CPU-s; {after.ru_maxrss // 1024} MB at most so far")
    return seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--assets", type=int, default=200)
    parser.add_argument("--days", type=int, default=365)
    parser.add_argument("--layout", choices=["long", "wide", "tags"], default="long")
    parser.add_argument("--no-cross-checks", action="store_true")
    parser.add_argument("--dry-run", action="store_true", help="Read and screen, but neither store nor compute.")
    asked = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        write_files(folder := Path(name), asked.assets, asked.days, asked.layout, not asked.no_cross_checks)
        total_s = timed(folder, "check")
        total_s += timed(folder, "import", "export.csv", "--all", *["--dry-run"] * asked.dry_run)
        if not asked.dry_run:
            total_s += timed(folder, "report", "--since", "2025-01-01", "--until", "2026-01-01", "-o", "report.html")
        print(f"{asked.assets} transformers, {asked.days} days, {asked.layout}: {total_s:.1f} s in all")


if __name__ == "__main__":
    main()

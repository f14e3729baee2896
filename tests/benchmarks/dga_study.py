"""How often the gas methods name the right fault, and how a monitor's trend does on real and simulated readings.

python -m tests.benchmarks.dga_study [CASES.csv ...]

Each file has the columns original_label, H2, CH4, C2H6, C2H4 and C2H2.
"""

import csv
import sys
from pathlib import Path

import numpy as np

from agewatch.assets.transformer.gas import monitor
from agewatch.physics import fault_types
from agewatch_simulators.oil import FAULTS, Oil
from tests.harness import DAY, HOUR, T0, shared_data

UNITS = 20


def family(zone):
    return zone if zone in ("PD", "DT") else zone[0]


def accuracy(path):
    with path.open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    print(f"{path.name}: {len(rows)} cases")
    cases = [fault_types.Gases(*(float(row[gas.upper()] or 0) for gas in fault_types.Gases._fields)) for row in rows]
    for method in fault_types.triangle1, fault_types.pentagon1, fault_types.iec:
        answers = [(method(case) or "none", row["original_label"]) for case, row in zip(cases, rows, strict=True)]
        types = sum(zone in label.split("/") for zone, label in answers)
        families = sum(family(zone) == family(label) for zone, label in answers)
        print(f"  {method.__name__}: type {types}, {types / len(rows):.1%}; family {families / len(rows):.1%}")


def first_rise_us(gas, times, values):
    trace = monitor.Trace()
    for time_us, ppm in zip(times, values, strict=True):
        trace = monitor.read(trace, gas, time_us // monitor.SLOT_US, float(ppm))
        if trace.rising_days:
            return time_us
    return np.inf


def real_monitor():
    with shared_data("oil/uk_online_dga_excerpt.csv").open() as file:
        rows = [row for row in list(csv.reader(file))[:0:-1] if float(row[7])]
    days = np.arange(len(rows))
    for gas, column, per_day in ("c2h2", 3, 0.3), ("h2", 1, 3):
        quiet = np.array([float(row[column]) for row in rows])
        faulty = (quiet + per_day * np.maximum(days - start, 0) for start in range(66))
        delays = [first_rise_us(gas, (days * DAY).tolist(), ppm) / DAY - start for start, ppm in enumerate(faulty)]
        print(f"Real, {gas} up {per_day} a day: {min(delays):g} to {max(delays):g} days, median {np.median(delays):g}")


def simulated(fault, days):
    times = range(T0, T0 + days * DAY, 8 * HOUR)
    for seed in range(UNITS):
        analyses = list(map(Oil(fault, T0 + 40 * DAY, seed).monitor, times))
        yield min(first_rise_us(gas, times, [one[f"{gas}_ppm"] for one in analyses]) for gas in monitor.FLOORS_PPM)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        accuracy(Path(name))
    real_monitor()
    print(f"Sound for a year: {np.isfinite(list(simulated(None, 365))).sum()} of {UNITS} units seem to rise")
    for name in FAULTS:
        delays = [(time_us - T0) / DAY - 40 for time_us in simulated(name, 60)]
        print(f"{name}: {min(delays):.0f} to {max(delays):.0f} days")

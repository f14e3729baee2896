"""How well the leak rate is found on simulated years, and what a switch's fold costs beside a transformer's."""

import time

import numpy as np

from agewatch.assets.display import Table
from agewatch.cli.printing import print_tables
from agewatch.ledger.replay import Progress, advance, encode_progress
from agewatch_drivers.readings import Series
from agewatch_simulators.switchgear import NAMEPLATE
from tests.gas_histories import history, reports
from tests.harness import MINUTE, TRANSFORMER, fold, model_of

SEEDS = range(40)
SAMPLING = {
    "Every 10 min": {"every_min": 10},
    "Hourly": {},
    "Hourly, ideal gas": {"ideal": True},
    "Hourly, 3 × noise": {"noise": 3},
    "Daily": {"every_min": 1440},
}


def _errors(model, how, added):
    def content(years):
        return 1 - 0.01 * years + added * (years > 0.5)

    found = [fold(model, **history(seed, content, **how))[0] for seed in SEEDS]
    errors = np.abs([report["leak_pct_per_year"] - 1 for report in found])
    covered = np.count_nonzero(errors <= [report["leak_uncertainty_pct_per_year"] for report in found])
    return [f"{np.sqrt(np.mean(errors**2)):.3f}, {errors.max():.3f}", str(covered)]


def _false_alarms(model, how):
    return sum(any(report["leak_excessive"] for _, report in reports(model, history(seed, **how))) for seed in SEEDS)


def _days_to_alarm(model, pct_a_year, days, every_days):
    def content(years):
        return 1 - pct_a_year / 100 * np.maximum(years - 1, 0)

    delays = []
    for seed in SEEDS[:8]:
        later = reports(model, history(seed, content, 365 + days), every_days)
        delays.append(next((day - 365 for day, report in later if report["leak_excessive"]), np.inf))
    return [f"{pct_a_year:,} % a year", f"{min(delays):.1f} to {max(delays):.1f}"]


def _fold_s(model, progress, block):
    began = time.process_time()
    for _ in range(200):
        advance(model, progress, block)
    return (time.process_time() - began) / 200


def _costs(model):
    past = {channel: Series.of(*columns) for channel, columns in history(0, days=3 * 365).items()}
    progress = advance(model, Progress(model.state_type()), past)[0]
    peer = model_of(TRANSFORMER)
    rows = [["Saved state after three years", f"{len(encode_progress(progress)):,} bytes"]]
    for minutes in (1, 60):
        times = progress.as_of_us + minutes * MINUTE * np.arange(1, 385)
        first, second = Series.of(times, np.full(384, 250)), Series.of(times, np.full(384, 20))
        own = _fold_s(model, progress, {"pressure_kpa": first, "gas_c": second})
        other = _fold_s(peer, Progress(peer.state_type()), {"load_a": first, "ambient_c": second})
        rows.append([f"768 readings, every {minutes} min", f"{own * 1000:.1f} ms, {own / other:.1f} × a transformer's"])
    return rows


def main():
    model = model_of(NAMEPLATE)
    header = ["Readings", "Error: rms, worst", "Covered", "With a refill", "Covered", "Tight, and alarmed"]
    accuracy = [
        [name, *_errors(model, how, 0), *_errors(model, how, 0.005), str(_false_alarms(model, how))]
        for name, how in SAMPLING.items()
    ]
    delays = [_days_to_alarm(model, *case) for case in ((1, 400, 2), (3, 150, 1), (365, 12, 0.5), (3650, 3, 0.25))]
    print_tables(
        [
            Table(f"A leak of 1 % a year, in {len(SEEDS)} years each", header, accuracy),
            Table("A leak that starts after a tight year", ["Leak", "Days to the alarm"], delays),
            Table("Cost", [], _costs(model)),
        ]
    )


if __name__ == "__main__":
    main()

"""How well simulated generators are graded and forecast. `python -m tests.benchmarks.stator_study [GENERATORS]`."""

import math
import sys
import time
from datetime import UTC
from typing import NamedTuple

import numpy as np

from agewatch.assets.display import Table
from agewatch.assets.stator.surveys import WARNING, grade
from agewatch.cli.printing import print_tables
from agewatch_drivers.times import parse_time
from agewatch_simulators.stator import YEAR_US, Generator, Leak, random_leaks
from tests.harness import model_of
from tests.stator_surveys import FIRST_US, STATOR, report_of

PAPER = 'estimate = "all_bars"'
SINGLY = 'groups = { a = ["top"], b = ["out"], c = ["in"] }'


def alarm_shares(generators, count, sigmas, setting="", bars=42, correlation=0.6, offset_pf=0, groups=""):
    """Return the shares of shifted bars and of the others at warning or worse, over one survey of each generator."""
    settings = model_of(f'kind = "stator"\nbars = {bars}\n{setting}\n{groups}').settings
    alarms = []
    for seed in range(generators):
        # Saturated long ago, and at each point in turn where only some are shifted.
        leaks = [Leak(bar + 1, -1000, tuple(np.roll(sigmas, seed + bar)), 1) for bar in range(count)]
        survey = Generator(bars, leaks, correlation, seed=seed).survey(0) + offset_pf
        alarms.append(grade(settings, survey).levels >= WARNING)
    alarms = np.array(alarms)
    return alarms[:, :count].mean() if count else math.nan, alarms[:, count:].mean()


class Case(NamedTuple):
    """Years from the bar's last survey; infinity is beyond the horizon, and a true crossing in the past is 0."""

    surveys: int
    truth: float
    p05: float
    p50: float
    p95: float


def forecast_cases(generators, setting="", law="fick", noise=0.2):
    """Return a case for each leaking bar that has a forecast after 4 to 8 yearly surveys of a generator with three."""
    model, cases = model_of(f"{STATOR}\n{setting}"), []
    for seed in range(generators):
        last = 3 + seed % 5
        leaks = random_leaks(np.random.default_rng([seed, 1]), 3, 42, last, law)
        unit = Generator(leaks=leaks, noise=noise, seed=seed)
        report = report_of(model, unit.samples(FIRST_US, range(last + 1)))
        for leak in leaks:
            failure = report["bars"][str(leak.bar)]["failure"]
            if failure["p_never"] is not None:
                truth = unit.crossing_years(leak.bar, report["thresholds"]["faulty"], last + 40)
                dates = [failure[name] for name in ("p05", "p50", "p95")]
                years = [(parse_time(date, UTC) - FIRST_US) / YEAR_US if date else math.inf for date in dates]
                # To the day, as the truth is.
                cases.append(Case(last + 1, *(np.round(max(one - last, 0) * 365) / 365 for one in (truth, *years))))
    return cases


def coverage(cases):
    return np.mean([case.p05 <= case.truth <= case.p95 for case in cases])


def _percent(share, digits=1):
    return "" if math.isnan(share) else f"{100 * share:.{digits}f} %"


def grading_table(generators):
    scenarios = {
        f"{count} 8σ high at {where}": (count, sigmas, {})
        for where, sigmas in (("all points", (8, 8, 8)), ("one point", (8, 0, 0)))
        for count in (1, 3, 5)
    }
    scenarios |= {
        "10 8σ high at all points": (10, (8, 8, 8), {}),
        "14 8σ high at all points": (14, (8, 8, 8), {}),
        "3 5σ high at all points": (3, (5, 5, 5), {}),
        "3 8σ low at all points": (3, (-8, -8, -8), {}),
        "3 8σ low at one point": (3, (-8, 0, 0), {}),
        "none": (0, (), {}),
        "none, survey 20σ high": (0, (), {"offset_pf": 22}),
        "none, correlation 0": (0, (), {"correlation": 0}),
        "none, correlation 0.9": (0, (), {"correlation": 0.9}),
        "none, each point a group": (0, (), {"groups": SINGLY}),
        "none, 12 bars": (0, (), {"bars": 12}),
        "none, 20 bars": (0, (), {"bars": 20}),
    }
    rows = []
    for name, (count, sigmas, options) in scenarios.items():
        shares = [alarm_shares(generators, count, sigmas, setting, **options) for setting in ("", PAPER)]
        rows.append([name, *(_percent(share, 2) for pair in shares for share in pair)])
    header = ["Shifted bars", "Robust: these", "others", "All bars: these", "others"]
    return Table(f"Bars at warning or worse, {generators:,} generators a row", header, rows)


def forecast_table(generators):
    scenarios = {f"fick, noise {noise}": {"noise": noise} for noise in (0.2, 0.05, 0.5, 1)}
    scenarios |= {law: {"law": law} for law in ("linear", "accelerating", "logistic")}
    rows = []
    for name, options in scenarios.items():
        for method in ("posterior", "best_fit"):
            cases = forecast_cases(generators, f'forecast = "{method}"', **options)
            ahead = [case for case in cases if 0 < case.truth < math.inf]
            four = [case for case in cases if case.surveys == 4]
            widths = [case.p95 - case.p05 for case in cases if case.p95 < math.inf]
            early = np.mean([case.truth < case.p05 for case in cases])
            shares = coverage(cases), early, coverage(ahead), coverage(four), 1 - len(widths) / len(cases)
            rows.append([name, method, str(len(cases)), *map(_percent, shares), f"{np.median(widths):.1f}"])
    header = ["Truth", "Forecast", "Cases", "Covered", "Before p05", "Covered: crossing ahead", "4 surveys"]
    return Table(
        f"90 % intervals, {generators:,} generators a row", [*header, "Open-ended", "Median width, years"], rows
    )


def speed_table():
    """Time a fold whose last survey is new, and one in which nothing is, against NumPy's covariance of a survey."""
    leaks = [Leak(bar, 1, (20, 17, 16), 0.11) for bar in (1, 2, 3)]
    samples = list(Generator(leaks=leaks).samples(FIRST_US, range(8)))
    model, survey = model_of(STATOR), Generator().survey(0)
    report_of(model, samples[:-42])
    seconds = []
    for work in [lambda: report_of(model, samples)] * 2 + [lambda: [np.cov(survey.T) for _ in range(1000)]]:
        start = time.process_time()
        work()
        seconds.append(time.process_time() - start)
    rows = [
        [name, f"{1000 * taken:.0f}", f"{1000 * taken / seconds[2]:,.0f}"]
        for name, taken in zip(("A new survey", "No change"), seconds, strict=False)
    ]
    return Table("A fold of eight surveys with three wet bars", ["", "CPU ms", "In calls of numpy.cov"], rows)


def main():
    generators = min(int(sys.argv[1]), 5000) if sys.argv[1:] else 500
    print_tables([grading_table(4 * generators), forecast_table(generators), speed_table()])


if __name__ == "__main__":
    main()

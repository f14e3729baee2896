"""How well simulated generators are graded and forecast. `python -m tests.benchmarks.stator_study [GENERATORS]`.

With `growth` after the number, it gives only the table of growing leaks.
"""

import contextlib
import math
import sys
import time
from datetime import UTC
from typing import NamedTuple, get_args
from unittest import mock

import numpy as np

from agewatch.assets.display import Table
from agewatch.assets.logbook import Event, Logbook
from agewatch.assets.stator.surveys import WARNING, grade
from agewatch.cli.printing import print_tables
from agewatch_drivers.times import parse_time
from agewatch_simulators.stator import POINTS, YEAR_US, Generator, Law, Leak, Slip, Typo, flood, random_leaks
from tests.harness import model_of
from tests.stator_surveys import FIRST_US, STATOR, report_of

PAPER = 'estimate = "all_bars"'
BELIEVING = "cross_checks = false"
STEADY = "growing_leaks_pct = 0\n"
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


def forecast_cases(generators, setting="", law="fick", noise=0.2, first_seed=0):
    """Return a case for each leaking bar that has a forecast after 4 to 8 yearly surveys of a generator with three."""
    model, cases = model_of(f"{STATOR}\n{setting}"), []
    for seed in range(first_seed, first_seed + generators):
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


def forecast_table(generators, setting="", noises=(0.2, 0.05, 0.5, 1), laws=("linear", "accelerating", "logistic")):
    scenarios = {f"fick, noise {noise}": {"noise": noise} for noise in noises}
    scenarios |= {law: {"law": law} for law in laws}
    rows = []
    for name, options in scenarios.items():
        for method in ("posterior", "best_fit"):
            cases = forecast_cases(generators, f'forecast = "{method}"\n{setting}', **options)
            ahead = [case for case in cases if 0 < case.truth < math.inf]
            four = [case for case in cases if case.surveys == 4]
            widths = [case.p95 - case.p05 for case in cases if case.p95 < math.inf]
            shares = coverage(cases), early(cases), coverage(ahead), coverage(four), 1 - len(widths) / len(cases)
            rows.append([name, method, str(len(cases)), *map(_percent, shares), f"{np.median(widths):.1f}"])
    header = ["Truth", "Forecast", "Cases", "Covered", "Before p05", "Covered: crossing ahead", "4 surveys"]
    title = f"90 % intervals, {generators:,} generators a row {setting}"
    return Table(title.strip(), [*header, "Open-ended", "Median width, years"], rows)


def early(cases):
    return np.mean([case.truth < case.p05 for case in cases])


def growth_table(generators):
    """Compare the default with forecasts that take every leak as steady. The default was tuned on seeds below 200."""
    scenarios = {law: (law, "") for law in get_args(Law)} | {"accelerating, unchecked": ("accelerating", BELIEVING)}
    rows = []
    for name, (law, setting) in scenarios.items():
        for method, leaks in (("default", ""), ("steady", STEADY)):
            cases = forecast_cases(generators, f"paths = 500\n{leaks}{setting}", law, first_seed=10_000)
            widths = [case.p95 - case.p05 for case in cases if case.p95 < math.inf]
            ahead = [case for case in cases if 0 < case.truth < math.inf]
            shares = map(_percent, (coverage(cases), early(cases), 1 - len(widths) / len(cases)))
            years = widths, [case.p05 for case in ahead], [case.truth for case in ahead]
            rows.append([name, method, str(len(cases)), *shares, *(f"{np.median(one):.1f}" for one in years)])
    header = ["Truth", "Forecast", "Cases", "Covered", "Before p05", "Open-ended", "Width", "To p05", "To failure"]
    return Table(f"Leaks that grow, {generators:,} generators a row; median years", header, rows)


class Outcome(NamedTuple):
    """Of one generator."""

    found: float
    """The share of its wet bars that are graded warning or worse."""
    false: float
    """The same of its dry bars."""
    doubted: bool
    forecast: bool
    """Whether a dry bar has one."""


def outcome(
    seed, setting="", surveys=6, wet=0, k=100, alike=0, slip=None, back=0, gain=1, noise=0.2, bars=42, poor_pf=0
):
    """Survey a generator yearly. Wetting, a new meter and more noise come last, and a typo `back` surveys earlier."""
    chance, last = np.random.default_rng([seed, 2]), surveys - 1
    leaks = flood(chance, wet, bars, last - 0.5 if k == 100 else 0, k)
    leaks = [leak._replace(sigmas=(alike,) * 3) if alike else leak for leak in leaks]
    typos = [Typo(last - back, int(chance.integers(1, bars + 1)), POINTS[seed % 3], slip)] if slip else []
    unit = Generator(bars, leaks, noise=noise, seed=seed, typos=typos, new_meter_years=last, meter_gain=gain)
    model = model_of(f'kind = "stator"\nbars = {bars}\npaths = 200\n{setting}')
    samples = list(unit.samples(FIRST_US, range(surveys)))
    for _, values in samples[-bars:]:
        values |= {channel: round(value + chance.normal(0, poor_pf), 3) for channel, value in values.items()}
    # Forecasts of wet bars take most of the time, and are not looked at.
    with mock.patch("agewatch.assets.stator.model.MAX_FORECASTS", 0) if wet else contextlib.nullcontext():
        report = report_of(model, samples)
    leaking = np.isin(np.arange(1, bars + 1), [leak.bar for leak in leaks])
    flagged = np.array([bar["grade"] != "healthy" for bar in report["bars"].values()])
    forecast = any(report["bars"][str(typo.bar)]["failure"]["p_never"] is not None for typo in typos)
    shares = (flagged[some].mean() if some.any() else math.nan for some in (leaking, ~leaking))
    return Outcome(*shares, bool(report["doubts"]), forecast)


def own_past_table(seeds):
    scenarios = {"dry": {}, "dry, 2 surveys": {"surveys": 2}, "dry, 12 bars": {"bars": 12}}
    scenarios |= {f"dry, noise {noise}": {"noise": noise} for noise in (0.5, 1)}
    scenarios["dry, 1 pF more noise in the last"] = {"poor_pf": 1}
    scenarios |= {f"dry, unlogged gain {gain}": {"gain": gain} for gain in (0.7, 1.3)}
    scenarios |= {f"{wet} wet": {"wet": wet} for wet in (3, 21, 32, 42)}
    scenarios |= {"21 wet, 2 surveys": {"wet": 21, "surveys": 2}, "21 wet, slowly": {"wet": 21, "k": 0.5}}
    scenarios |= {f"21 wet, noise {noise}": {"wet": 21, "noise": noise} for noise in (0.5, 1)}
    scenarios |= {f"42 wet alike by {alike}σ": {"wet": 42, "alike": alike} for alike in (5, 8, 12)}
    for slip in get_args(Slip):
        ages = {"first": 5, "an old": 2, "newest": 0}
        scenarios |= {f"{slip} in {age} survey": {"slip": slip, "back": back} for age, back in ages.items()}
    rows = []
    for name, options in scenarios.items():
        means = [np.mean([outcome(seed, setting, **options) for seed in seeds], axis=0) for setting in ("", BELIEVING)]
        rows.append([name, *(_percent(share, 2) for share in (*means[0], *means[1][[0, 1, 3]]))])
    header = ["Generator", "Wet found", "Dry flagged", "Doubted", "Typo forecast", "Unchecked: found", "flagged"]
    return Table(f"After the last survey, {len(seeds):,} generators a row", [*header, "forecast"], rows)


def meter_table(seeds):
    """Compare the chance of failing before an overhaul that is put at the median forecast under the old meter."""
    chances = []
    for seed in seeds:
        leak, new_years = Leak(17, 0.6, (36, 30, 28), 0.075), 3 + seed % 3

        def failure(setting="", gain=1, events=(), seed=seed, leak=leak, new_years=new_years):
            unit = Generator(leaks=[leak], seed=seed, new_meter_years=new_years, meter_gain=gain)
            model = model_of(f"{STATOR}{STEADY}{setting}").with_logbook(Logbook(events=events))
            return report_of(model, unit.samples(FIRST_US, range(6)))["bars"]["17"]["failure"]

        if median := failure()["p50"]:
            overhaul, logged = f"next_overhaul = {median}\n", [Event("new-meter", FIRST_US + new_years * YEAR_US)]
            cases = failure(overhaul, 0.7, logged), failure(overhaul, 0.7), failure(overhaul + BELIEVING, 0.7)
            chances.append([case["p_before_overhaul"] for case in cases])
    rows = [
        [name, *map(_percent, np.quantile(column, (0.05, 0.5, 0.95)))]
        for name, column in zip(("Logged", "Not logged", "Unchecked"), np.transpose(chances), strict=True)
    ]
    title = f"A chance of 50 % after a new meter of gain 0.7, {len(chances)} generators"
    return Table(title, ["", "5 %", "Median", "95 %"], rows)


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
    if sys.argv[2:] == ["growth"]:
        print_tables([growth_table(generators), speed_table()])
        return
    # The comparison with a bar's past was tuned on seeds below 1,000.
    seeds = range(10_000, 10_000 + max(generators // 5, 1))
    tables = [grading_table(4 * generators), own_past_table(seeds), meter_table(seeds)]
    tables += [forecast_table(generators, STEADY + BELIEVING), growth_table(2 * len(seeds))]
    print_tables([*tables, speed_table()])


if __name__ == "__main__":
    main()

"""When each wet bar will be graded faulty."""

from typing import NamedTuple

import numpy as np

from agewatch.assets.stator.record import Record
from agewatch.assets.stator.review import Review
from agewatch.assets.stator.settings import StatorSettings
from agewatch.assets.stator.surveys import Marks, group_columns
from agewatch.assets.years import YEAR_US
from agewatch.physics import Floats, dmd, failure_time, fick, robust
from agewatch_drivers.readings import Times
from agewatch_drivers.times import SECOND_US, to_us

FEWEST_SURVEYS = 3
_LATEST_SURVEYS = 40
QUANTILES = {"p05": 0.05, "p50": 0.5, "p95": 0.95}

# Shares of the horizon, closest where a day matters most.
_STEPS = np.linspace(0, 1, 49) ** 3


class Evidence(NamedTuple):
    """All that forecasts depend on besides the settings, by survey, bar and point."""

    values: Floats
    """NaN where a reading is missing, not credible, or of a bar since replaced."""
    dry: Marks
    alarming: Marks
    """Where the bar's group was at warning or worse."""
    times: Times
    """By survey and bar."""
    faulty_dmd2: float

    def key(self) -> bytes:
        return b"".join(np.asarray(part).tobytes() for part in self)


class Fit(NamedTuple):
    a_pf: dict[str, float]
    k: float
    onset_us: int
    surveys: int


class Outlook(NamedTuple):
    quantiles_us: list[int | None]
    """None where that share of the paths does not cross within the horizon."""
    p_never: float
    p_before_overhaul: float | None
    times_us: list[int]
    band: list[list[float]]
    """The quantiles of DMD² at those times."""


class FullOutlook(Outlook):
    """An outlook that also has the density of the failure time, and still unpacks as one."""

    density: failure_time.Density | None = None


class Forecast(NamedTuple):
    fits: dict[str, Fit]
    """By group."""
    outlook: Outlook | None


def gather(record: Record, found: Review | None = None) -> Evidence | None:
    """Return the evidence of the broad surveys. A partial one changes none of it, and so causes no new forecast."""
    if len(record.broad) < FEWEST_SURVEYS:
        return None
    used = record.broad[-_LATEST_SURVEYS:]
    grades = [record.grades[index] for index in used]
    current = record.current[used, :, None]
    if found:
        current = current & ~found.leaps[used].any(axis=2, keepdims=True)
    _, faulty_dmd2 = grades[-1].thresholds or (np.nan, np.nan)
    alarming = current & np.array([one.alarming for one in grades])
    credible = current & np.array([one.credible for one in grades])
    values = np.where(credible, [record.surveys[index].values for index in used], np.nan)
    if found:
        values *= found.scales()[used, None, None]
    dry = np.array([one.typical for one in grades]) & ~alarming.any(axis=(0, 2))[:, None]
    return Evidence(values, dry, alarming, record.times[used], faulty_dmd2)


class _WetGroup(NamedTuple):
    """A group of points at which a bar has been wet, ready to be fitted."""

    name: str
    columns: list[int]
    surveys: int
    history: fick.History
    dry: failure_time.DryBars
    others: Floats
    """The other bars in the latest of its surveys, as far as they have all the points."""
    floor: float


def forecast(settings: StatorSettings, evidence: Evidence, bar: int, faulty: bool) -> Forecast | None:
    """Return a bar's fits and, unless it is faulty, the outlook of its worst wet group. None with too few surveys."""
    origin_us = int(evidence.times[:, bar].max())
    wet = [item for item in group_columns(settings).items() if evidence.alarming[:, bar, item[1]].any()]
    groups = [group for item in wet if (group := _wet_group(settings, evidence, bar, origin_us, *item))]
    # The group that cannot be fitted may be the one that fails first.
    if not groups or len(groups) < len(wet):
        return None
    best, fits = [group.history.best_fit() for group in groups], {}
    for group, curve in zip(groups, best, strict=True):
        a_pf = dict(zip((settings.points[c] for c in group.columns), curve.amplitude[0].tolist(), strict=True))
        fits[group.name] = Fit(a_pf, float(curve.k[0]), _after(origin_us, curve.onset[0]), group.surveys)
    if faulty:
        return Forecast(fits, None)
    chance, ahead = np.random.default_rng(settings.seed), settings.horizon_years * _STEPS
    paths = np.max([_paths(settings, chance, *pair, ahead) for pair in zip(groups, best, strict=True)], axis=0)
    crossings = failure_time.first_crossings(ahead, paths, evidence.faulty_dmd2)
    quantiles = np.quantile(crossings, list(QUANTILES.values()), method="inverted_cdf")
    overhaul = (to_us(settings.next_overhaul) - origin_us) / YEAR_US if settings.next_overhaul else np.nan
    outlook = FullOutlook(
        [_after(origin_us, years) if np.isfinite(years) else None for years in quantiles],
        float(np.isinf(crossings).mean()),
        float((crossings <= overhaul).mean()) if 0 <= overhaul <= settings.horizon_years else None,
        [_after(origin_us, years) for years in ahead],
        np.quantile(paths, list(QUANTILES.values()), axis=0).tolist(),
    )
    outlook.density = failure_time.density(crossings)
    return Forecast(fits, outlook)


def _wet_group(
    settings: StatorSettings, evidence: Evidence, bar: int, origin_us: int, name: str, group: list[int]
) -> _WetGroup | None:
    columns, surveys = _usable(evidence, bar, group)
    if len(surveys) < FEWEST_SURVEYS:
        return None
    values = evidence.values[surveys][:, :, columns]
    floor = robust.least_spread(values[~np.isnan(values)])
    if not (dry := failure_time.dry_bars(np.where(evidence.dry[surveys][:, :, columns], values, np.nan), floor)):
        return None
    years = (evidence.times[surveys, bar] - origin_us) / YEAR_US
    # The paper's fit gives a bar no shift of its own, which is to take all of Σ as noise.
    noise = dry.noise if settings.forecast == "posterior" else dry.total
    dry_until = (to_us(settings.commissioned) - origin_us) / YEAR_US if settings.commissioned else -np.inf
    history = fick.History(years, values[:, bar] - dry.offsets, noise, dry.total, dry_until)
    others = np.delete(values[-1], bar, axis=0)
    return _WetGroup(name, columns, len(surveys), history, dry, others[~np.isnan(others).any(axis=1)], floor)


def _paths(
    settings: StatorSettings, chance: np.random.Generator, group: _WetGroup, best: fick.Curves, years: Floats
) -> Floats:
    """Return DMD² by path and time."""
    covariance, freedom, others = group.dry.total, group.dry.freedom, max(len(group.others), len(group.columns) + 2)
    if settings.estimate == "all_bars" and len(group.others) == others:
        covariance, freedom = robust.from_rows(group.others, np.ones(others, np.bool_), group.floor)[1], others - 1
    if settings.forecast == "posterior":
        shifts = group.history.likely_leaks(chance, settings.paths, settings.growing_leaks_pct / 100).shifts(years)
        precisions = failure_time.likely_precisions(chance, covariance, freedom, settings.paths)
    else:
        shifts = best.shifts(years)
        precisions = failure_time.resampled_precisions(chance, covariance, others, settings.paths)
    scores = dmd.directional2(shifts, precisions)
    return dmd.among_all(scores, others + 1) if settings.estimate == "all_bars" else scores


def _usable(evidence: Evidence, bar: int, group: list[int]) -> tuple[list[int], list[int]]:
    """Return the points that the bar had when the group last alarmed, and the surveys in which it has them all.

    Rather than have too few surveys, it goes without the points that it has least often.
    """
    present = ~np.isnan(evidence.values[:, bar])
    comparable = evidence.dry & ~np.isnan(evidence.values)
    latest = np.flatnonzero(evidence.alarming[:, bar, group].any(axis=1))[-1]
    columns = sorted((column for column in group if present[latest, column]), key=lambda c: -present[:, c].sum())
    while len(columns) > 1 and present[:, columns].all(axis=1).sum() < FEWEST_SURVEYS:
        columns.pop()
    if not evidence.alarming[latest, bar, columns].any():
        return [], []
    whole = present[:, columns].all(axis=1) & comparable[:, :, columns].min(axis=2).any(axis=1)
    return sorted(columns), np.flatnonzero(whole).tolist()


def _after(origin_us: int, years: float) -> int:
    return origin_us + round(years * YEAR_US / SECOND_US) * SECOND_US

"""When each wet bar will be graded faulty."""

from typing import NamedTuple

import numpy as np

from agewatch.assets.stator.record import Record
from agewatch.assets.stator.settings import StatorSettings
from agewatch.assets.stator.surveys import Marks, group_columns
from agewatch.physics import HOURS_A_YEAR, Floats, dmd, failure_time, fick, robust
from agewatch_drivers.readings import Times
from agewatch_drivers.times import HOUR_US, SECOND_US, to_us

YEAR_US = HOURS_A_YEAR * HOUR_US
FEWEST_SURVEYS = 3
MAX_SURVEYS = 40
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


class Forecast(NamedTuple):
    quantiles_us: list[int | None]
    """None where that share of the paths does not cross within the horizon."""
    p_never: float
    p_before_overhaul: float | None
    fits: dict[str, Fit]
    """By group."""
    times_us: list[int]
    band: list[list[float]]
    """The quantiles of DMD² at those times."""


def gather(record: Record) -> Evidence | None:
    """Return the evidence of the broad surveys. A partial one changes none of it, and so causes no new forecast."""
    if len(record.broad) < FEWEST_SURVEYS:
        return None
    used = record.broad[-MAX_SURVEYS:]
    grades = [record.grades[index] for index in used]
    current = record.current[used, :, None]
    limits = np.array([one.thresholds for one in grades])
    alarming = current & (np.array([one.scores for one in grades]) >= limits.min(axis=1)[:, None, None])
    credible = current & np.array([one.credible for one in grades])
    values = np.where(credible, [record.surveys[index].values for index in used], np.nan)
    dry = np.array([one.typical for one in grades]) & ~alarming.any(axis=(0, 2))[:, None]
    return Evidence(values, dry, alarming, record.times[used], float(limits[-1, 1]))


def forecast(settings: StatorSettings, evidence: Evidence, bar: int) -> Forecast | None:
    """Return a bar's forecast from the worst of the groups in which it has been wet, or None with too few surveys."""
    chance = np.random.default_rng(settings.seed)
    origin_us = int(evidence.times[:, bar].max())
    ahead = settings.horizon_years * _STEPS
    fits, paths = {}, np.zeros((settings.paths, len(ahead)))
    for name, group in group_columns(settings).items():
        if not evidence.alarming[:, bar, group].any():
            continue
        columns, surveys = _usable(evidence, bar, group)
        if len(surveys) < FEWEST_SURVEYS:
            return None
        values = evidence.values[surveys][:, :, columns]
        floor = robust.least_spread(values[~np.isnan(values)])
        dry_values = np.where(evidence.dry[surveys][:, :, columns], values, np.nan)
        if not (dry := failure_time.dry_bars(dry_values, floor)):
            return None
        years = (evidence.times[surveys, bar] - origin_us) / YEAR_US
        posterior = settings.forecast == "posterior"
        # The paper's fit gives a bar no shift of its own, which is to take all of Σ as noise.
        history = fick.History(years, values[:, bar] - dry.offsets, dry.noise if posterior else dry.total, dry.total)
        best = history.best_fit()
        curves = history.likely_curves(chance, settings.paths) if posterior else best

        others = np.delete(values[-1], bar, axis=0)
        whole = ~np.isnan(others).any(axis=1)
        covariance, freedom, bars = dry.total, dry.freedom, max(int(whole.sum()), len(columns) + 2)
        if settings.estimate == "all_bars" and whole.sum() == bars:
            covariance, freedom = robust.from_rows(others, whole, floor).covariance, bars - 1
        if posterior:
            precisions = failure_time.likely_precisions(chance, covariance, freedom, settings.paths)
        else:
            precisions = failure_time.resampled_precisions(chance, covariance, bars, settings.paths)
        scores = dmd.directional2(curves.shifts(ahead), precisions)
        paths = np.maximum(paths, dmd.among_all(scores, bars + 1) if settings.estimate == "all_bars" else scores)
        a_pf = dict(zip((settings.points[column] for column in columns), best.amplitude[0].tolist(), strict=True))
        fits[name] = Fit(a_pf, float(best.k[0]), _after(origin_us, best.onset[0]), len(surveys))
    if not fits:
        return None

    crossings = failure_time.first_crossings(ahead, paths, evidence.faulty_dmd2)
    quantiles = np.quantile(crossings, list(QUANTILES.values()), method="inverted_cdf")
    overhaul = (to_us(settings.next_overhaul) - origin_us) / YEAR_US if settings.next_overhaul else np.nan
    return Forecast(
        [_after(origin_us, years) if np.isfinite(years) else None for years in quantiles],
        float(np.isinf(crossings).mean()),
        float((crossings <= overhaul).mean()) if 0 <= overhaul <= settings.horizon_years else None,
        fits,
        [_after(origin_us, years) for years in ahead],
        np.quantile(paths, list(QUANTILES.values()), axis=0).tolist(),
    )


def _usable(evidence: Evidence, bar: int, group: list[int]) -> tuple[list[int], list[int]]:
    """Return the points that the bar had when the group last alarmed, and the surveys in which it has them all.

    Rather than have too few surveys, it goes without the points that it has least often.
    """
    present = ~np.isnan(evidence.values[:, bar])
    latest = np.flatnonzero(evidence.alarming[:, bar, group].any(axis=1))[-1]
    columns = sorted((column for column in group if present[latest, column]), key=lambda c: -present[:, c].sum())
    while len(columns) > 1 and present[:, columns].all(axis=1).sum() < FEWEST_SURVEYS:
        columns.pop()
    still_wet = evidence.alarming[latest, bar, columns].any()
    return sorted(columns), np.flatnonzero(present[:, columns].all(axis=1) & still_wet).tolist()


def _after(origin_us: int, years: float) -> int:
    return origin_us + round(years * YEAR_US / SECOND_US) * SECOND_US

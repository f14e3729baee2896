"""A stator's status."""

from collections.abc import Mapping
from datetime import timedelta

import numpy as np
from numpy.typing import NDArray

from agewatch.assets.model import Report, known
from agewatch.assets.stator.forecast import FEWEST_SURVEYS, QUANTILES, Forecast, FullOutlook
from agewatch.assets.stator.record import Record
from agewatch.assets.stator.review import Review
from agewatch.assets.stator.settings import StatorSettings, fewest_bars
from agewatch.assets.stator.surveys import FAULTY, GRADES, UNGRADED, WARNING, group_columns
from agewatch.assets.years import YEAR_US
from agewatch.physics.distributions import normality_p
from agewatch.physics.failure_time import Density
from agewatch_drivers.times import SECOND_US, to_iso, to_us

MAX_FORECASTS = 24
_PLOTTED_BARS = 3
_PLOTTED_SURVEYS = 200
_NORMALITY_LEVEL = 0.05
_CAVEAT = "Grades say how unlike the other bars a bar reads. They are not a measure of insulation strength."


def without_surveys(settings: StatorSettings) -> Report:
    return {
        "surveys": 0,
        "provisional": False,
        "worst_dmd2": None,
        "warning_bars": None,
        "faulty_bars": None,
        "first_failure": None,
        "forecast": None,
        "commissioned": to_iso(to_us(settings.commissioned)) if settings.commissioned else None,
        "next_overhaul": to_iso(to_us(settings.next_overhaul)) if settings.next_overhaul else None,
        "thresholds": _thresholds(settings.full_thresholds()),
        "normality_p": dict.fromkeys(settings.groups),
        "bars": {},
        "notes": [_CAVEAT],
    }


def with_surveys(
    settings: StatorSettings,
    record: Record,
    forecasts: Mapping[int, Forecast | None],
    surveys: int,
    found: Review | None = None,
) -> Report:
    levels = record.levels[-1]
    bars = {str(bar + 1): _bar(settings, record, bar, forecasts) for bar in range(settings.bars)}
    if found and settings.cross_checks:
        for bar, entry in enumerate(bars.values()):
            entry |= _own_past(settings, record, found, bar)
            if entry["failure"]["reason"] == "too_few_surveys" and found.leaps[record.source[-1, bar], bar].any():
                entry["failure"]["reason"] = "reading_in_doubt"
    for number in by_risk(bars)[:_PLOTTED_BARS]:
        bars[number] |= _curves(record, int(number) - 1, forecasts.get(int(number) - 1))
    report: Report = without_surveys(settings) | {
        "surveys": surveys,
        "provisional": bool(np.isnan(record.surveys[-1].values).any()),
        "worst_dmd2": known(np.fmax.reduce(record.dmd2[-1])),
        "first_failure": min(filter(None, (bar["failure"]["p50"] for bar in bars.values())), default=None),
        "bars": bars,
    }
    if (levels > UNGRADED).any():
        report |= {"warning_bars": int((levels == WARNING).sum()), "faulty_bars": int((levels == FAULTY).sum())}
    if record.broad:
        latest = record.broad[-1]
        report["thresholds"] = _thresholds(record.grades[latest].thresholds)
        for name, columns in group_columns(settings).items():
            dry = ~record.wet & record.current[latest] & record.grades[latest].credible[:, columns].all(axis=1)
            report["normality_p"][name] = normality_p(record.surveys[latest].values[dry][:, columns])
    report["notes"] += _notes(settings, record, report, found)
    if found:
        report["doubts"] = found.doubts
    return report


def by_risk(bars: Mapping[str, Report]) -> list[str]:
    """Return the bars' numbers by grade, then by the early end of the forecast, then by DMD²."""

    def risk(number: str) -> tuple[int, str, float]:
        bar = bars[number]
        level = GRADES.index(bar["grade"]) if bar["grade"] else UNGRADED
        return -level, bar["failure"]["p05"] or "never", -(bar["dmd2"] or 0)

    return sorted(bars, key=risk)


def _thresholds(limits: tuple[float, float] | None) -> Report:
    return dict(zip(GRADES[1:], limits or (None, None), strict=True))


def _bar(settings: StatorSettings, record: Record, bar: int, forecasts: Mapping[int, Forecast | None]) -> Report:
    source, found = record.source[-1, bar], forecasts.get(bar)
    failure: Report = dict.fromkeys([*QUANTILES, "p_never", "p_before_overhaul", "reason"])
    report: Report = dict.fromkeys(["dmd2", "grade", "group", "measured", "fit"])
    report |= {"wet": bool(record.wet[bar]), "shift_pf": {}, "failure": failure}
    if source < 0:
        replaced = bar + 1 in settings.replaced and record.times[:, bar].max() < to_us(settings.replaced[bar + 1])
        failure["reason"] = "replaced" if replaced else "too_few_bars" if record.times[:, bar].any() else "not_measured"
        return report
    grades = record.grades[source]
    worst = np.nanargmax(grades.scores[bar])
    report |= {
        "dmd2": float(grades.dmd2[bar]),
        "grade": GRADES[grades.levels[bar]],
        "group": next(name for name, group in settings.groups.items() if settings.points[worst] in group),
        "measured": to_iso(int(record.times[source, bar])),
        "shift_pf": dict(zip(settings.points, map(known, grades.shifts[bar]), strict=True)),
    }
    if found:
        report["fit"] = {
            name: {"a_pf": fit.a_pf, "k": fit.k, "onset": to_iso(fit.onset_us), "surveys": fit.surveys}
            for name, fit in found.fits.items()
        }
    if grades.levels[bar] == FAULTY:
        failure["reason"] = "already_faulty"
    elif not record.wet[bar]:
        failure["reason"] = "not_wet"
    elif not found or not (outlook := found.outlook):
        failure["reason"] = "too_few_surveys" if bar in forecasts else "too_many_wet_bars"
    else:
        failure |= {name: when and to_iso(when) for name, when in zip(QUANTILES, outlook.quantiles_us, strict=True)}
        failure |= {"p_never": outlook.p_never, "p_before_overhaul": outlook.p_before_overhaul}
        failure["reason"] = None if failure["p95"] else "may_never_cross" if failure["p05"] else "never_crosses"
        if isinstance(outlook, FullOutlook) and outlook.density:
            report["density"] = _density(outlook.density, outlook.times_us[0])
    return report


def _density(density: Density, origin_us: int) -> Report:
    middles_s = (np.arange(len(density.per_year)) + 0.5) * density.bin_years * YEAR_US / SECOND_US
    times = [to_iso(origin_us + round(seconds) * SECOND_US) for seconds in middles_s.tolist()]
    return density._asdict() | {"time": times, "per_year": density.per_year.tolist()}


def _own_past(settings: StatorSettings, record: Record, found: Review, bar: int) -> Report:
    if (source := record.source[-1, bar]) < 0:
        return {"rise_pf": {}, "rise_sigmas": None, "unmasked_dmd2": None}
    past = found.comparisons[source]
    return {
        "rise_pf": dict(zip(settings.points, map(known, past.rises[bar] * past.gain), strict=True)),
        "rise_sigmas": known(np.fmax.reduce(past.rises[bar] / past.sigmas)),
        "unmasked_dmd2": known(np.fmax.reduce(record.grades[source].scores[bar])),
    }


def _curves(record: Record, bar: int, found: Forecast | None) -> Report:
    surveys = np.flatnonzero(record.current[:, bar])[-_PLOTTED_SURVEYS:]
    times = [to_iso(time_us) for time_us in record.times[surveys, bar].tolist()]
    curves = {"history": {"time": times, "dmd2": record.measured_dmd2[surveys, bar].tolist()}}
    if found and (outlook := found.outlook):
        band = dict(zip(QUANTILES, outlook.band, strict=True))
        curves["path"] = {"time": list(map(to_iso, outlook.times_us)), **band}
    return curves


def _notes(settings: StatorSettings, record: Record, report: Report, found: Review | None) -> list[str]:
    survey, grades, last, notes = record.surveys[-1], record.grades[-1], len(record.surveys) - 1, []
    present = ~np.isnan(survey.values)
    if report["surveys"] > len(record.surveys):
        notes.append(f"Only the latest {len(record.surveys):,} surveys are used. Check that survey_window is right.")
    if report["provisional"]:
        notes.append(
            f"The survey that began on {to_iso(survey.start_us)[:10]} has {present.sum():,} of its {present.size:,} "
            "readings, so its grades are provisional. A bar is judged by the points that it has, and a point "
            "that few bars have by higher thresholds."
        )
    too_low = ~np.isnan(grades.shifts) & ~grades.credible
    if found:
        present &= ~found.left_out[-1]
        centres = np.fmax.reduce(survey.values - grades.shifts, axis=0)
        too_low |= found.left_out[-1] & (survey.values < centres)
        if len(others := np.flatnonzero(found.comparisons[-1].makes.any(axis=1))):
            notes.append(
                f"The first readings of the new {_listed(others)} were unlike the rest. They are taken as dry and of "
                "another make, and only a rise from them is graded."
            )
    if unjudged := int((present & np.isnan(grades.shifts)).sum()):
        notes.append(
            f"{unjudged:,} of the latest readings cannot be graded: a point must be measured on {fewest_bars(1)} bars "
            f"within {settings.survey_window / timedelta(days=1):g} days to tell a wet bar from that day's conditions."
        )
    if grades.thresholds and record.broad[-1] != last:
        notes.append(
            f"With so few bars, the latest survey's thresholds are {grades.thresholds[0]:,.1f} and "
            f"{grades.thresholds[1]:,.1f}. It lowers no grade and enters no forecast."
        )
    if len(older := np.flatnonzero((record.source[-1] >= 0) & (record.source[-1] < last))):
        notes.append(f"The result of an earlier survey stands for {_listed(older)}.")
    if len(low := np.flatnonzero(too_low.any(axis=1))):
        notes.append(f"Readings over 3σ low are left out for {_listed(low)}: chance, or a probe that was not seated.")
    if grades.singular:
        notes.append(
            "The covariance is singular or nearly so: readings hardly differ, or one point repeats others. "
            "The least spread that the readings can show stands in."
        )
    if record.wet.sum() > (record.levels[-1] > UNGRADED).sum() / 4:
        notes.append("Over a quarter of the bars are wet. So many can hide each other, and others with them.")
    if settings.estimate == "all_bars":
        notes.append("Σ comes from all bars, so wet bars hide each other.")
    for name, p_value in report["normality_p"].items():
        if p_value is not None and p_value < _NORMALITY_LEVEL:
            notes.append(
                f"The dry bars of {name} fail the test of normality (p = {p_value:.2g}), as one survey in twenty does "
                "by chance. If that persists, the false-alarm rates and the forecasts are only rough."
            )
    forecast_bars = [bar for bar in report["bars"].values() if bar["failure"]["p_never"] is not None]
    if forecast_bars and settings.forecast == "posterior" and settings.growing_leaks_pct:
        notes.append("Forecasts allow for a leak that grows as fast as the surveys permit, but not for a sudden one.")
    elif forecast_bars:
        notes.append("Forecasts assume that water follows Fick's law. A leak that grows will be faulty sooner.")
    if forecast_bars and settings.forecast == "best_fit":
        notes.append("Forecasts take the best fit as certain, so their intervals are too narrow.")
    if any(fit["surveys"] == FEWEST_SURVEYS for bar in forecast_bars for fit in bar["fit"].values()):
        notes.append("Three surveys hardly fix a curve of three parameters; a fourth will tell much more.")
    if settings.next_overhaul and any(bar["failure"]["p_before_overhaul"] is None for bar in forecast_bars):
        notes.append("next_overhaul lies before the latest survey or beyond horizon_years. Set the coming one.")
    return notes


def _listed(bars: NDArray[np.intp]) -> str:
    if len(bars) > 8:
        return f"{len(bars)} bars"
    return f"bar{'s' if len(bars) > 1 else ''} {', '.join(str(bar + 1) for bar in bars)}"

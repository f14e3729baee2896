"""How a forecast is put to people: its figure, its plot, and sentences on what it assumes."""

import math
from collections.abc import Mapping
from datetime import UTC
from typing import Any

from agewatch.assets.display import Curve, Figure, Plot
from agewatch.assets.past import UNKNOWN
from agewatch.assets.years import YEAR_US
from agewatch.physics.duty_trend import MONTHS_FOR_TREND
from agewatch.physics.life_forecast import HORIZON_YEARS, Futures, Law, Spent
from agewatch_drivers.times import parse_time

QUANTILES = "p05", "p50", "p95"
PLOT_TITLE = "Forecast of life used"
EXAMPLE_GROWTH_PCT = 2


def spell_forecast(forecast: Mapping[str, Any]) -> str:
    """Spell the median, its range and what it rests on, as in "12 years (9.5 to 16) if the load does not grow"."""
    years = forecast["remaining_life_years"]
    text = _spell_range(years, forecast.get("horizon_years", HORIZON_YEARS))
    if forecast["governed_by"] == "lockout" or years["p95"] == 0:
        return text
    conditions = ["new when monitoring began"] if forecast["age_basis"] == UNKNOWN else []
    if forecast["if_load_grows_years"]:
        conditions.append("the load does not grow")
    if conditions:
        text += f" if {' and '.join(conditions)}"
    if forecast["if_readings_right_years"]:
        text += ", widened by readings in doubt"
    return f"{text}; despite {' and '.join(despite)}" if (despite := forecast.get("despite")) else text


def _spell_range(years: Mapping[str, float | None], horizon: float = HORIZON_YEARS) -> str:
    low, median, high = (spell_quantile(years[name], horizon) for name in QUANTILES)
    return f"{median} years" if low == high else f"{median} years ({low} to {high})"


def spell_quantile(years: float | None, horizon: float) -> str:
    """Spell a number of years without its unit. None is beyond the horizon."""
    return f"over {horizon:g}" if years is None else f"{years:.1f}" if years < 9.95 else f"{years:.0f}"


FIGURE = Figure("forecast", "Life left, forecast", spell=spell_forecast, headline=True)


def forecast_plots(report: Mapping[str, Any]) -> list[Plot]:
    if not (curve := report.get("forecast") and report["forecast"]["life_used_pct"]):
        return []
    as_of_us = parse_time(report["as_of"], UTC)
    times_us = [as_of_us + round(years * YEAR_US) for years in curve["years"]]
    label = "Since monitoring began" if report["forecast"]["age_basis"] == UNKNOWN else "Life used"
    ahead = Curve(f"{label}, with its 5 to 95 % range", times_us, curve["p50"], (curve["p05"], curve["p95"]), True)
    return [Plot(PLOT_TITLE, "%", [ahead], {"End of life": 100.0})]


def notes_on(forecast: Mapping[str, Any], law: Law, futures: Futures, spent: Spent) -> list[str]:
    notes = _on_growth(forecast, law, futures)
    if futures.step_ago_years is not None:
        notes.append(f"The duty changed in a step {12 * futures.step_ago_years:.0f} months ago; the new level goes on.")
    if forecast["ambient_k"]:
        notes.append(
            f"The surroundings are {forecast['ambient_k']:+g} K from those observed."
            if law.feels_ambient
            else f"The ambient does not change the ageing of the {forecast['governed_by']}, which ends first."
        )
    if (seen := forecast["months_of_year_seen"]) < 12:
        notes.append(
            f"The readings cover {seen or 'less than 1'} of the year's 12 months; the range allows for the rest."
        )
    if (years := forecast["over_limits_years"]) is not None and law.limits:
        when = f"will be within {years:g} years" if years else "already is"
        notes.append(
            f"The duty that ages it most in its busiest month {when} beyond normal loading "
            f"({law.limits[0]:g} pu or {law.limits[1]:g} °C). The forecast lets that go on, "
            "but the unit would need relief: it can then fail from causes other than age."
        )
    if forecast["age_basis"] == UNKNOWN:
        notes.append(
            "Only ageing since monitoring began is counted, so less may be left. "
            "Set commissioned, and remove any initial_aged_h = 0."
        )
    elif past := forecast["past_aged_h"]:
        notes.append(f"Ageing before the first reading is estimated at {past['p05']:,.0f} to {past['p95']:,.0f} h.")
    if believed := forecast["if_readings_right_years"]:
        notes.append(
            f"If the readings in doubt are right, the forecast is {_spell_range(believed)}. "
            "Settle them with agewatch logbook confirm, correct or exclude, first any that is marked unsettled."
        )
    elif spent.doubt_less or spent.doubt_more:
        notes.append("Some readings are in doubt, which widens the range.")
    return notes


def _on_growth(forecast: Mapping[str, Any], law: Law, futures: Futures) -> list[str]:
    if forecast["growth_source"] == "assumed":
        notes = [
            f"The duty is assumed not to grow, and the range allows for none: a trend needs {MONTHS_FOR_TREND} months."
        ]
        if grown := forecast["if_load_grows_years"]:
            notes.append(f"If the load grew by {EXAMPLE_GROWTH_PCT} % a year, the forecast is {_spell_range(grown)}.")
        return notes
    if forecast["growth_source"] == "observed":
        what, pct = "load" if futures.has_load else "ageing rate", 100 * math.expm1(futures.trend or 0)
        if abs(pct) < 0.05:
            return [f"The {what} shows no trend."]
        if pct < 0:
            return [f"The {what} has fallen by {-pct:.1f} % a year. It is taken to fall no further."]
        notes = [f"The {what} has grown by {pct:.1f} % a year, and is taken to go on so."]
        if futures.answers_to_load and not futures.has_load:
            notes.append("No load is measured. Most of the range takes a growing one as the cause, which ages faster.")
        return notes
    if not forecast["load_growth_pct"]:
        return ["The load is taken not to grow, whatever its trend."]
    notes = [f"The load is taken to change by {forecast['load_growth_pct']:+g} % a year, in place of any trend."]
    if not futures.has_load:
        notes.append(
            f"No load is measured, so all heat above {law.surroundings_c:g} °C (default_ambient_c) is put down to it."
            if futures.answers_to_load
            else f"That changes nothing: no load is measured, and no heat above {law.surroundings_c:g} °C "
            "(default_ambient_c) can be put down to one."
        )
    return notes

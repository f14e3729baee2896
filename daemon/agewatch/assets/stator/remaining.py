"""A stator's remaining life: the time until its first bar is faulty."""

from agewatch.assets.forecast import earliest, plain
from agewatch.assets.model import Report
from agewatch.assets.outlook import QUANTILES
from agewatch.assets.past import GIVEN
from agewatch.assets.years import years_between

_UNDATED = ("too_few_surveys", "reading_in_doubt", "too_many_wet_bars")


def first_bar(report: Report, horizon_years: float) -> Report | None:
    """Return the soonest of the bars' figures at each quantile, or None if no bar is faulty or has a date."""
    bars: dict[str, Report] = {}
    for number, bar in report["bars"].items():
        dates: Report = dict.fromkeys(QUANTILES, report["as_of"]) if bar["grade"] == "faulty" else bar["failure"]
        if dates["p05"]:
            bars[f"bar {number}"] = {
                name: dates[name] and round(years_between(report["as_of"], dates[name]), 2) for name in QUANTILES
            }
    if not bars:
        return None

    def soonest(bar: str) -> tuple[bool, float, float]:
        return bars[bar]["p50"] is None, bars[bar]["p50"] or 0, bars[bar]["p05"]

    first = min(bars, key=soonest)
    notes = [f"This is the time until {first}, the first, is graded faulty; the winding as a whole may outlast it."]
    years = earliest(bars.values())
    if years["p95"] is None:
        notes.append(f"Bars are followed for {horizon_years:g} years, so a missing figure means only later than that.")
    if undated := [number for number, bar in report["bars"].items() if bar["failure"]["reason"] in _UNDATED]:
        notes.append(f"Wet bars without a forecast could be sooner: {', '.join(undated)}.")
    return plain(first, years, GIVEN, notes) | {"parts": bars, "horizon_years": horizon_years}

"""A stator's status as people see it."""

from datetime import UTC

from agewatch.assets.display import Curve, PartMap, Plot, Table, Tile, spell_words
from agewatch.assets.model import Report
from agewatch.assets.outlook import spell_forecast
from agewatch.assets.stator.forecast import QUANTILES
from agewatch.assets.stator.report import by_risk
from agewatch.assets.stator.surveys import GRADES
from agewatch_drivers.times import parse_time

_REMARKS = {
    None: "",
    "not_wet": "",
    "replaced": "replaced or dried, and not measured since",
    "never_crosses": "levels off below faulty",
    "may_never_cross": "may level off below faulty",
}


def spell_thresholds(thresholds: Report) -> str:
    return ", ".join(f"{grade} from {limit:,.1f}" for grade, limit in thresholds.items() if limit) or "not known"


def spell_first_bar(forecast: Report) -> str:
    until = "until" if forecast["remaining_life_years"]["p95"] != 0 else "as"
    return f"{spell_forecast(forecast)} {until} {forecast['governed_by']} is faulty"


def risk_table(report: Report, horizon_years: float) -> Table:
    overhaul = report["next_overhaul"]
    header = ["Bar", "Grade", "DMD²", "Measured", "Faulty by: 5 %", "50 %", "95 %"]
    header += [f"Before {overhaul[:10]}", "Remark"] if overhaul else ["Remark"]
    rows = []
    for number in by_risk(report["bars"]):
        bar = report["bars"][number]
        failure = bar["failure"]
        no_date = "" if failure["p_never"] is None else f"not in {horizon_years:g} years"
        row = [number, bar["grade"] or "not graded", _score(bar), (bar["measured"] or "–")[:10]]
        row += [failure[name][:10] if failure[name] else no_date for name in QUANTILES]
        if overhaul:
            row.append(_chance(failure["p_before_overhaul"]))
        reason = failure["reason"]
        remarks = [_REMARKS[reason] if reason in _REMARKS else spell_words(reason)]
        if bar["wet"] and (rise := bar.get("rise_sigmas") or 0) >= 1:
            remarks.append(f"{rise:.1f}σ above its own past")
        rows.append([*row, "; ".join(filter(None, remarks))])
    return Table("Bars by risk", header, rows)


def bar_map(report: Report) -> PartMap:
    tiles = [
        Tile(number, _score(bar), bar["grade"] or "not graded", GRADES.index(bar["grade"]) if bar["grade"] else None)
        for number, bar in report["bars"].items()
    ]
    return PartMap("Bars, with their DMD²", tiles)


def bar_plots(report: Report) -> list[Plot]:
    """Return a plot for each of the riskiest bars that is wet, or for the riskiest if none is.

    The density of a bar's failure time follows its plot.
    """
    plots: list[Plot] = []
    for number in by_risk(report["bars"]):
        bar = report["bars"][number]
        if "history" not in bar or not bar["grade"] or (plots and not bar["wet"]):
            continue
        times_us = _times(bar["history"]["time"])
        curves = [Curve("Measured", times_us, bar["history"]["dmd2"])]
        if path := bar.get("path"):
            ahead_us = _times(path["time"])
            # Decades of forecast would squeeze the surveys and the thresholds into a corner.
            shown = 1 + sum(
                time_us - ahead_us[0] <= 1.5 * (times_us[-1] - times_us[0])
                and median <= 2 * report["thresholds"]["faulty"]
                and highest <= 10 * report["thresholds"]["faulty"]
                for time_us, median, highest in zip(ahead_us, path["p50"], path["p95"], strict=True)
            )
            band = path["p05"][:shown], path["p95"][:shown]
            curves.append(Curve("Forecast, 5 to 95 %", ahead_us[:shown], path["p50"][:shown], band, projected=True))
        plots.append(Plot(f"Bar {number}", "DMD²", curves, report["thresholds"]))
        if density := bar.get("density"):
            plots.append(_density_plot(number, density))
    return plots


def _density_plot(number: str, density: Report) -> Plot:
    already, later = _chance(density["p_already"]), _chance(density["p_later"])
    label = f"Forecast. Not drawn: faulty already {already}, later or never {later}"
    curve = Curve(label, _times(density["time"]), [100 * share for share in density["per_year"]], projected=True)
    return Plot(f"Bar {number}: density of the failure time", "% a year", [curve], {})


def _times(spelled: list[str]) -> list[int]:
    return [parse_time(time, UTC) for time in spelled]


def _score(bar: Report) -> str:
    return "–" if bar["dmd2"] is None else f"{bar['dmd2']:,.1f}"


def _chance(share: float | None) -> str:
    if share is None:
        return ""
    return "under 1 %" if share < 0.01 else "over 99 %" if share > 0.99 else f"{100 * share:.0f} %"

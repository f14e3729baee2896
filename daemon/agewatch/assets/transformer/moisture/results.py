"""The estimates' keys of the status, how they are shown, and their alarm."""

from datetime import timedelta

from agewatch.assets.display import Chart, Figure, spell_years
from agewatch.assets.model import Report, known
from agewatch.assets.rule import Rule
from agewatch.assets.transformer.moisture.ageing import BUBBLING, DP, MARGIN, WATER, Estimator, Paper
from agewatch.assets.transformer.moisture.water import ASSUMED, LABORATORY, MONITOR
from agewatch_drivers.times import DAY_US, to_iso

FIGURES = (
    Figure(WATER, "Water in paper (estimate)", "%"),
    Figure("paper_water_source", "Water in paper from", spell=str),
    Figure(DP, "DP with water and air (estimate)", spell=",.0f"),
    Figure("dp_est_low", "That DP, on the harsh assumptions", spell=",.0f"),
    Figure("dp_est_high", "That DP, on the mild assumptions", spell=",.0f"),
    Figure("dp_200_est_years", "Time to DP 200 (estimate)", spell=spell_years),
    Figure(BUBBLING, "Bubbling temperature (estimate)", "°C", ".0f"),
    Figure(MARGIN, "Hot spot below that by", "K", ".0f"),
)
CHARTS = (
    Chart("Water in paper (estimate)", "%", {WATER: "Estimated or assumed"}),
    Chart("DP with water and air (estimate)", "", {DP: "DP"}),
)
RULE = Rule(
    "bubbling",
    "The hot spot's margin to the estimated bubbling temperature is {:.0f} K",
    # Results from before a change that turned the estimates on have no margin.
    lambda values: values.get(MARGIN),
    warning=10,
    critical=0,
    hysteresis=3,
    delay=timedelta(minutes=5),
    falling=True,
    passing=True,
)


def with_estimates(report: Report, estimator: Estimator, paper: Paper, hot_spot_high_c: float) -> Report:
    level = estimator.level(paper)
    bubbling_c = estimator.bubbling_c(level.pct)
    notes = ["Water in paper, the DP with water and air, and the bubbling temperature rest on unchecked constants."]
    if level.source == ASSUMED:
        notes.append(f"The water in the paper is not known, or its result is old; {level.pct:.1f} % is assumed.")
    elif level.source == LABORATORY:
        notes.append("The water in the paper rests on one oil sample, which may have been far from equilibrium.")
    elif level.source == MONITOR and level.time_us and paper.time_us - level.time_us > 3 * DAY_US:
        notes.append(f"The water in the paper rests on the monitor's readings up to {to_iso(level.time_us)[:10]}.")
    notes += [f"The {source}'s latest water is unused: {why}." for source, why in sorted(paper.water.declined.items())]
    if estimator.has_air(paper) is None:
        notes.append("Whether the oil holds air, which ages paper faster, is not known. Set sealed, or send O2 and N2.")
    (low, high), dp = estimator.dp_range(paper), known(estimator.dp(paper))
    if dp is None and low < high:
        notes.append(f"Until water and air are both known, the DP may be anything from {low:,.0f} to {high:,.0f}.")
    if not estimator.has_start(paper):
        notes.append("The DP with water and air needs a start. Set commissioned or moisture.initial_dp.")
    elif estimator.settings.initial_dp is None:
        notes.append("That DP takes the years before monitoring at the mean duty and water since.")
    return report | {
        WATER: level.pct,
        "paper_water_source": level.source,
        "paper_water_as_of": None if level.time_us is None else to_iso(level.time_us),
        DP: dp,
        "dp_est_low": known(low),
        "dp_est_high": known(high),
        "dp_200_est_years": known(estimator.years_left(paper)),
        BUBBLING: bubbling_c,
        MARGIN: known(bubbling_c - hot_spot_high_c),
        "notes": [*report["notes"], *notes],
    }

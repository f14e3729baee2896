"""Elongation and indenter readings of the jacket, as a measured age beside the calculated one."""

from agewatch.assets.cable.settings import CableSettings
from agewatch.assets.display import Table
from agewatch.assets.model import Report
from agewatch.physics import cable
from agewatch_drivers.times import to_iso

ELONGATION, INDENTER = "elongation_pct", "indenter_n_mm"
TESTS = {ELONGATION: "elongation", INDENTER: "indenter"}
_UNITS = {"elongation": "%", "indenter": "N/mm"}
# The share of the jacket's life by which the two ages may differ without a note.
_AGREEMENT = 0.1


def judge(settings: CableSettings, channel: str, time_us: int, value: float, calculated_years: float | None) -> Report:
    """Return what a test result says. `calculated_years` is the jacket's equivalent age at its time, if known."""
    curve = settings.elongation_curve if channel == ELONGATION else settings.telling_indenter_curve()
    informative = True
    if channel == INDENTER:
        # With a curve the reading speaks for itself: a hard jacket counts even if the temperatures call it young.
        informative = value > curve[0][1] if curve else (calculated_years or 0) >= settings.indenter_blind_years()
    measured_years = bound = None
    if curve and informative:
        measured_years = cable.age_on_curve(curve, value)
        values = [point[1] for point in curve]
        if not min(values) <= value <= max(values):
            bound = "at_least" if measured_years == curve[-1][0] else "at_most"
    return {
        "time": to_iso(time_us),
        "value": value,
        "informative": informative,
        "measured_age_years": measured_years,
        "bound": bound,
        "calculated_age_years": calculated_years,
    }


def notes(settings: CableSettings, name: str, test: Report) -> list[str]:
    measured, calculated = test["measured_age_years"], test["calculated_age_years"]
    if not test["informative"]:
        blind = settings.indenter_blind_years()
        return [f"The indenter reading is uninformative: the modulus hardly moves below {blind:.3g} equivalent years."]
    if measured is None:
        return [f"The {name} reading gives no measured age without the cable type's {name}_curve."]
    if calculated is None or abs(measured - calculated) <= _AGREEMENT * settings.constants().life_years:
        return []
    if test["bound"] == ("at_most" if measured > calculated else "at_least"):
        return []
    return [
        f"The {name} reading puts the jacket at {_measured(test)}, and the temperatures at {calculated:.1f}. "
        "The remaining life follows the temperatures; check the starting age and where the sensor sits."
    ]


def table(tests: dict[str, Report]) -> Table:
    rows = [
        [
            name,
            test["time"][:10],
            f"{test['value']:g} {_UNITS[name]}",
            _measured(test),
            "not known" if test["calculated_age_years"] is None else f"{test['calculated_age_years']:.1f} years",
        ]
        for name, test in tests.items()
    ]
    return Table("Condition of the jacket", ["Test", "Date", "Reading", "Measured age", "Calculated age"], rows)


def _measured(test: Report) -> str:
    if test["measured_age_years"] is None:
        return "needs a curve" if test["informative"] else "uninformative"
    return f"{(test['bound'] or '').replace('_', ' ')} {test['measured_age_years']:.1f} years".strip()

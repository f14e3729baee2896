"""How a cable's status is shown: its figures, charts, tables and notes."""

from agewatch.assets import outlook
from agewatch.assets.account import Account
from agewatch.assets.cable import condition
from agewatch.assets.cable.settings import TEMPERATURE, CableSettings
from agewatch.assets.cable.state import State, Tested
from agewatch.assets.display import Chart, Figure, Table, spell_years
from agewatch.assets.model import Report
from agewatch.physics import HOURS_A_YEAR
from agewatch_drivers.times import DAY_US, to_iso

FIGURES = (
    outlook.FIGURE,
    Figure(TEMPERATURE, "Temperature", "°C"),
    Figure("mean_c", "Mean temperature", "°C", ".2f"),
    Figure("effective_c", "Effective temperature", "°C", ".2f", headline=True),
    Figure("mean_understates_pct", "The mean would understate ageing by", "%"),
    Figure("reference_c", "Reference temperature", "°C", "g"),
    Figure("aged_h", "Aged", "h", headline=True),
    Figure("aged_low_h", "Aged, at least", "h"),
    Figure("aged_high_h", "Aged, at most", "h"),
    Figure("observed_h", "Observed", "h"),
    Figure("unobserved_h", "Unobserved", "h"),
    Figure("unobserved_aged_h", "Aged while unobserved, estimated", "h"),
    Figure("initial_aged_h", "Aged before monitoring", "h"),
    Figure("equivalent_age_years", "Equivalent age in all", "years", ",.2f"),
    Figure("life_used_pct", "Life used in all", "%", ".2f"),
    Figure("remaining_life_years", "Remaining life at the mean rate", spell=spell_years, headline=True),
    Figure("end_of_life_at", "End of life", spell=lambda moment: str(moment)[:7]),
)
CHARTS = (
    Chart("Temperatures", "°C", {TEMPERATURE: "Cable", "mean_c": "Mean", "effective_c": "Effective"}),
    Chart("Ageing while observed", "h", {"aged_h": "Aged"}),
    # Service before the first reading is estimated at the mean duty so far, so this one can fall.
    Chart("Life used, as estimated at the time", "%", {"life_used_pct": "Life used"}),
)


def notes_of(
    settings: CableSettings, state: State, report: Report, brittle: Tested | None, service_h: float | None
) -> list[str]:
    """`brittle` is a test that has ended the life, and `service_h` the time in service before the first reading."""
    notes = ["Only thermal ageing is counted; radiation, moisture and accidents are not."]
    if settings.insulation:
        notes.append(f"The life is that of the {report['governed_by']}, which ends first.")
    if brittle:
        notes.append(
            f"The jacket's life is over: its elongation was {brittle.value:g} % on {to_iso(brittle.time_us)[:10]}, "
            f"and the limit is {settings.elongation_limit_pct:g} %."
        )
    elif report["remaining_life_years"] == 0:
        notes.append("The calculated life is used up.")
    notes += state.accounts.get("jacket", Account()).notes()
    if service_h is None and settings.initial_aged_h is None:
        notes.append("Life used counts only since monitoring began. Set commissioned or years_in_service.")
    elif service_h and service_h > 0:
        years = service_h / HOURS_A_YEAR
        notes.append(f"The {years:.1f} years before the first temperature are estimated at the observed duty.")
    tested_us = max((test.time_us for test in state.tested.values()), default=0)
    if state.last_us and (days := (tested_us - state.last_us) / DAY_US) >= 2:
        notes.append(f"The {days:,.0f} days from the last temperature to the last test count as unobserved.")
    for name, judged in report["condition"].items():
        notes += [] if brittle else condition.notes(settings, name, judged)
    if (low_h := report["aged_low_h"]) < (high_h := report["aged_high_h"]):
        notes.append(f"Some temperatures are in doubt: the jacket has aged between {low_h:,.0f} and {high_h:,.0f} h.")
    return notes


def tables_of(report: Report) -> list[Table]:
    tables = [condition.table(report["condition"])] if report["condition"] else []
    if len(report["layers"]) > 1:
        rows = [
            [figure.label, *(figure.text(layer[figure.key]) for layer in report["layers"].values())]
            for figure in FIGURES
            if figure.key in report["layers"]["jacket"]
        ]
        tables.insert(0, Table("Layers", ["", "Jacket", "Insulation"], rows))
    return tables

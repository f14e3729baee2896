"""What a power cable's health score goes by."""

from datetime import datetime, timedelta

from agewatch.assets.cable.settings import CableSettings
from agewatch.assets.health import Part, Subject, observed, short_life
from agewatch.assets.model import Report
from agewatch.assets.years import CALENDAR_YEAR_DAYS
from agewatch.physics import health_curves, health_factors

# Each with its normal life; where the source gives a range, the lower end.
_TYPES = {
    "solid": (health_curves.SOLID_CABLE, 100),
    "oil": (health_curves.OIL_CABLE, 75),
    "gas": (health_curves.GAS_CABLE, 65),
}


def subject(settings: CableSettings, report: Report) -> Subject | None:
    if not (given := settings.health):
        return None
    curve, life_years = _TYPES[given.type]
    part = Part("cable", given.normal_life_years or life_years, evidence=observed(given))
    if given.peak_load_pct is not None:
        finding = f"The peak load is {given.peak_load_pct:g} %, at {given.voltage_pct:g} % of the design's voltage"
        part = part._replace(
            duty=health_factors.cable_duty(given.peak_load_pct, given.voltage_pct), duty_finding=finding
        )
    since = settings.in_service_since or settings.commissioned
    if not since and settings.years_in_service is not None and report["since"]:
        since = datetime.fromisoformat(report["since"]) - timedelta(days=CALENDAR_YEAR_DAYS * settings.years_in_service)
    notes = ["The health score goes by the calendar and the settings. It takes no account of the measured heat."]
    name = f"{given.length_km:g} km of {given.type} cable of 33 to 132 kV"
    return Subject(curve, name, [part], given, since, size=given.length_km, notes=notes, despite=short_life(report))

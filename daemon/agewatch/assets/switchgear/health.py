"""What a switch's health score goes by."""

from agewatch.assets.health import WORN_PCT, Evidence, Part, Subject, observed, short_life
from agewatch.assets.model import Report
from agewatch.assets.rule import unsettled
from agewatch.assets.switchgear.settings import SwitchgearSettings
from agewatch.assets.years import years_since
from agewatch.physics import health_curves
from agewatch.physics.health_factors import Modifier

_TOP_UP_YEARS = 2
_OFTEN_OPERATED = 1.2
# The highest rated voltage of each class, its curve, and its normal life when insulated by gas indoors and otherwise.
_CLASSES = (
    (30, health_curves.HV_DISTRIBUTION_SWITCHGEAR, "distribution switchgear up to 20 kV", 55, 55),
    (52, health_curves.SWITCHGEAR_33_KV, "switchgear of 33 kV", 60, 50),
    (100, health_curves.SWITCHGEAR_66_KV, "switchgear of 66 kV", 55, 50),
    (1500, health_curves.SWITCHGEAR_132_KV, "switchgear of 132 kV", 60, 50),
)


def subject(settings: SwitchgearSettings, report: Report, time_us: int) -> Subject | None:
    given, voltage_kv = settings.health, settings.rated_voltage_kv
    gas = _gas(settings, report, time_us)
    # A tight tank alone says too little to score a switch of unknown age by.
    if not (settings.commissioned or observed(given) or any(one.modifier.factor > 1 for one in gas)):
        return None
    curve, name, *lives = next(row[1:] for row in _CLASSES if voltage_kv <= row[0])
    if given.primary and curve == health_curves.HV_DISTRIBUTION_SWITCHGEAR:
        curve, name = health_curves.HV_PRIMARY_SWITCHGEAR, "primary switchgear up to 20 kV"
    life_years = given.normal_life_years or lives[0 if settings.sf6 and given.indoors else 1]
    duty = (_OFTEN_OPERATED, "Often operated") if given.often_operated else (1.0, "Not set as often operated")
    notes = (
        [] if 6 <= voltage_kv <= 145 else [f"No health curve is for {voltage_kv:g} kV, so that for {name} stands in."]
    )
    part = Part("switch", life_years, *duty, [*observed(given), *gas])
    despite = short_life(report)
    if ((report["contacts"] or {}).get("wear_at_least_pct") or 0) >= WORN_PCT:
        despite.append("worn contacts")
    found = Subject(curve, name, [part], given, settings.commissioned, given.location(), notes=notes)
    return found._replace(despite=despite, doubted=bool(unsettled(report, lasting=True)))


def _gas(settings: SwitchgearSettings, report: Report, time_us: int) -> list[Evidence]:
    top_ups = sum(years_since(refill["time"], time_us) < _TOP_UP_YEARS for refill in report["refills"])
    pressure_kpa = report["pressure_20c_kpa"]
    if top_ups > 1:
        return [Evidence("SF6", f"It was topped up {top_ups} times in {_TOP_UP_YEARS} years", Modifier(1.3, 8))]
    if pressure_kpa is not None and pressure_kpa <= settings.lockout_pressure_kpa:
        return [Evidence("SF6", "The pressure is at lockout or below", Modifier(1.1, 3))]
    if report["leak_excessive"]:
        return [Evidence("SF6", "It leaks more than is permitted", Modifier(1.1, 3))]
    is_trusted = pressure_kpa is not None and not unsettled(report, lasting=True)
    if is_trusted and report["leak_excessive"] is False:
        return [Evidence("SF6", "The pressure is in range, and no excessive leak shows", Modifier(0.9))]
    return []

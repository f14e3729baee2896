"""What a transformer's health score goes by."""

from collections.abc import Iterator
from datetime import UTC
from functools import lru_cache

from agewatch.assets import duty
from agewatch.assets.health import WORN_PCT, Evidence, Part, Subject, observed, short_life
from agewatch.assets.model import Report
from agewatch.assets.rule import unsettled
from agewatch.assets.transformer.gas.findings import LABORATORY, MONITOR
from agewatch.assets.transformer.oil.aspect import ACIDITY, BREAKDOWN, FURAN
from agewatch.assets.transformer.settings import TransformerSettings
from agewatch.assets.transformer.state import State
from agewatch.assets.years import years_since
from agewatch.physics import furan, health_curves, health_factors
from agewatch.physics.fault_types import Gases
from agewatch.physics.health import END_OF_LIFE
from agewatch.physics.health_factors import Level, Modifier
from agewatch_drivers.times import DAY_US, parse_time

# An older result can still raise a score, but no longer lowers one.
_FRESH_YEARS = 3
# A sample that follows another so soon only confirms it, and must not take away the factor of its rise.
_CONFIRMING_YEARS = 45 / 365
# Gas takes months to build up again after a treatment.
_TREATED_YEARS = 1
# The levels of the `cooling` alarm.
_HEAT = ((20, Modifier(1.4, END_OF_LIFE)), (10, Modifier(1.2)))
_CURVE_NAMES = {"HV": "6.6 to 20 kV", "EHV": "33 to 66 kV", "132 kV": "132 kV"}


def subject(settings: TransformerSettings, state: State, report: Report, time_us: int) -> Subject | None:
    given, level = settings.health, _level(settings)
    evidence = [*observed(given), *_gas(report["gas"], level, time_us), *_oil(report["oil"], level, time_us)]
    if not (evidence or settings.commissioned):
        return None
    for least_k, modifier in _HEAT if level != "HV" else ():
        if state.memory.excess_k > least_k:
            evidence.append(Evidence("heat", f"The oil is over {least_k} K warmer than its load explains", modifier))
            break
    is_modern = level != "HV" and not (settings.commissioned and settings.commissioned.year < 1980)
    tank = Part("tank", given.normal_life_years or (50 if is_modern else 60), evidence=evidence, most_factors=4)
    if peak_pct := given.peak_load_pct or _highest_peak_pct(state):
        finding = f"The {'peak load' if given.peak_load_pct else 'load that ages it'} is {peak_pct:.0f} %"
        tank = tank._replace(duty=health_factors.load_duty(level, peak_pct), duty_finding=finding)
    parts = [tank]
    if level != "HV" and (per_day := (report["taps"] or {}).get("per_day")) is not None:
        parts.append(Part("tap changer", 60, health_factors.tap_duty(per_day), f"{per_day:.1f} taps a day"))
    curve = health_curves.HV_TRANSFORMER if level == "HV" else health_curves.EHV_TRANSFORMER
    name, notes = f"transformers of {_CURVE_NAMES[level]}", list(_notes(settings, report, level, tank, time_us))
    found = Subject(curve, name, parts, given, settings.commissioned, given.location(), notes=notes)
    monitor = (report["gas"] or {}).get(MONITOR)
    doubted = bool(unsettled(report) or (monitor and monitor["counts"] and monitor["problems"]))
    return found._replace(despite=list(_bad_signs(report)), doubted=doubted)


def _bad_signs(report: Report) -> Iterator[str]:
    if (status := (report["gas"] or {}).get("status") or 1) > 1:
        yield f"gas status {status}"
    yield from short_life(report)
    if ((report["through_faults"] or {}).get("duty_at_least_pct") or 0) >= WORN_PCT:
        yield "heavy through-faults"
    if ((report["taps"] or {}).get("interval_used_pct") or 0) >= 100:
        yield "an overdue tap overhaul"


def _level(settings: TransformerSettings) -> Level:
    if voltage_kv := settings.rated_voltage_kv:
        return "HV" if voltage_kv < 30 else "EHV" if voltage_kv < 100 else "132 kV"
    is_small = settings.rated_mva <= 2.5 if settings.rated_mva else settings.cooling.startswith("distribution")
    return "HV" if is_small else "EHV"


def _highest_peak_pct(state: State) -> float:
    """Return the peak load of the winding that has the highest. It is 0 if unknown."""
    day, windings = (state.held.time_us or 0) // DAY_US, (state, *(state.extras.others if state.extras else ()))
    months = [one.duty.closed + one.duty.latest for one in windings]
    return max((_peak_load_pct(packed, day) for packed in months if packed), default=0)


@lru_cache(maxsize=1024)
def _peak_load_pct(packed: bytes, day: int) -> float:
    """Return the load at which the ageing happened, in the heaviest month of the last year. It is 0 if unknown."""
    months = duty.history(packed, day)
    return round(100 * float(months.ageing_load_pu[months.ago_years <= months.ago_years[-1] + 1].max()), 1)


def _aged(modifier: Modifier, as_of: str, time_us: int) -> Modifier:
    is_old = years_since(as_of, time_us) > _FRESH_YEARS
    return modifier._replace(factor=max(modifier.factor, 1)) if is_old else modifier


def _gas(gas: Report | None, level: Level, time_us: int) -> list[Evidence]:
    """Return the worse of the laboratory's and the monitor's."""
    found = []
    for source in LABORATORY, MONITOR:
        if not (gas and (part := gas[source]) and (named := part["ppm"].keys() & Gases._fields)):
            continue
        # Treating the oil mends no fault, so the sample before it stands until gas is measured again.
        if not part["counts"] and gas["status"]:
            continue
        as_of, earlier = _compared(part, named) if source == LABORATORY else (part["as_of"], part["year_before_ppm"])
        total = _gas_sum(part["ppm"])
        # A gas that only one of the two analyses has would pass for a change.
        before = _gas_sum({name: earlier[name] for name in named}) if earlier and named <= earlier.keys() else None
        finding = f"The {source}'s gases of {as_of[:10]} have a weighted sum of {total:,.0f}"
        finding += "" if before is None else f", after {before:,.0f}"
        finding += "" if part["counts"] else ". The oil has been treated since, and needs a new sample"
        modifier = _aged(health_factors.gas(level, total, before), as_of, time_us)
        found.append(Evidence("dissolved gas", finding, modifier))
    if len(found) < 2:
        return found
    worst = Modifier(*map(max, *(one.modifier for one in found)))
    return [Evidence("dissolved gas", ". ".join(one.finding for one in found), worst)]


def _compared(laboratory: Report, named: set[str]) -> tuple[str, dict[str, float] | None]:
    """Return when the named gases were last tested, and the earlier analysis that their change is measured from."""
    *earlier, latest = (one for one in laboratory["history"] if one["ppm"].keys() & named)
    latest_us = parse_time(latest["time"], UTC)
    whole = [one for one in earlier if named <= one["ppm"].keys()]
    chosen = [one for one in whole if years_since(one["time"], latest_us) > _CONFIRMING_YEARS] or whole[:1]
    return latest["time"], chosen[-1]["ppm"] if chosen else None


def _gas_sum(ppm: dict[str, float]) -> float:
    return health_factors.gas_sum(**{name: ppm.get(name, 0) for name in Gases._fields})


def _oil(oil: Report | None, level: Level, time_us: int) -> Iterator[Evidence]:
    if not oil:
        return
    tests = {"{:g} ppm of water": oil["water_ppm"], "{:g} mg KOH/g": oil["acidity_mg_g"]}
    tests["{:g} kV to break down"] = oil["breakdown_kv"]
    if words := [spelled.format(value) for spelled, value in tests.items() if value is not None]:
        times = [oil["results"][channel]["time"] for channel in (ACIDITY, BREAKDOWN) if channel in oil["results"]]
        oldest = min(times, default=oil["as_of"])
        modifier = _aged(health_factors.oil(level, *tests.values()), oldest, time_us)
        yield Evidence("oil quality", f"Tests from {oldest[:10]} on found {', '.join(words)}", modifier)
    if oil["furan_ppm"] is not None:
        # The DP keeps a result from before a treatment, which removes furan and mends no paper.
        ppm = max(oil["furan_ppm"], round(furan.chendong_ppm(oil["furan_dp"]), 6))
        finding = f"2-FAL was {oil['furan_ppm']:.3g} ppm on {oil['results'][FURAN]['time'][:10]}"
        finding += f", and {ppm:.3g} ppm before the oil was treated" if ppm > oil["furan_ppm"] + 1e-6 else ""
        yield Evidence("furan", finding, health_factors.furan(ppm))


def _notes(settings: TransformerSettings, report: Report, level: Level, tank: Part, time_us: int) -> Iterator[str]:
    voltage_kv, gas = settings.rated_voltage_kv, report["gas"]
    if not voltage_kv:
        yield f"The health score assumes a transformer of {_CURVE_NAMES[level]}. Set rated_voltage_kv."
    elif not 6 <= voltage_kv <= 145:
        yield f"No health curve is for {voltage_kv:g} kV, so that for {_CURVE_NAMES[level]} stands in."
    if not tank.evidence:
        yield "The health score rests on age and duty alone, which take it to 5.5 at most. Import the oil tests."
    if gas and gas["treated_at"] and years_since(gas["treated_at"], time_us) < _TREATED_YEARS and gas["status"]:
        yield "The oil was treated within the year, which removes gas and mends no fault. The health score may be low."

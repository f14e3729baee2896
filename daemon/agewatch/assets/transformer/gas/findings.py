"""What the laboratory and the monitor each show, and which of them decides."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from agewatch.assets.model import Report
from agewatch.assets.transformer.gas import laboratory, notes
from agewatch.assets.transformer.gas.laboratory import Samples
from agewatch.assets.transformer.gas.monitor import MONTH_DAYS
from agewatch.assets.transformer.gas.notes import NAMES
from agewatch.assets.transformer.gas.state import State
from agewatch.assets.transformer.settings import TransformerSettings
from agewatch.assets.years import CALENDAR_YEAR_US
from agewatch.physics import fault_types
from agewatch.physics.fault_types import Gases
from agewatch.physics.gas_norms import GASES, Norm, norms
from agewatch_drivers.times import DAY_US, to_iso, to_us

LABORATORY, MONITOR = SOURCES = "laboratory", "monitor"
METHODS = {
    "triangle1": fault_types.triangle1,
    "triangle4": fault_types.triangle4,
    "triangle5": fault_types.triangle5,
    "pentagon1": fault_types.pentagon1,
    "pentagon2": fault_types.pentagon2,
    "iec": fault_types.iec,
}
TRIANGLE_GASES = frozenset(("ch4", "c2h4", "c2h2"))

# A source gives way once the other has measured the same gases so much later.
_OUTDATED_US = {LABORATORY: 2 * 365 * DAY_US, MONITOR: 90 * DAY_US}
_DAYS_IN_HISTORY = 3
"""Of a monitor's latest weeks, one day in so many is in the report."""


class Finding(NamedTuple):
    """What one source shows."""

    time_us: int
    ppm: dict[str, float]
    levels: dict[str, int]
    """The status by level, of each gas for which it is not 1."""
    rises: dict[str, int]
    """The same by rise or rate."""

    @property
    def status(self) -> int:
        return max([1, *self.levels.values(), *self.rises.values()])


class Assessor(NamedTuple):
    settings: TransformerSettings

    def is_sealed(self, samples: Samples, monitor_ppm: Mapping[str, float] = {}) -> bool:
        """The setting decides, or else the monitor's ratio of oxygen to nitrogen, or else the laboratory's."""
        if self.settings.sealed is not None:
            return self.settings.sealed
        by_monitor = laboratory.seems_sealed([monitor_ppm])
        return bool(laboratory.seems_sealed([one.ppm for one in samples]) if by_monitor is None else by_monitor)

    def norms_at(self, time_us: int, sealed: bool) -> dict[str, Norm]:
        since = self.settings.commissioned
        return norms(sealed, (time_us - to_us(since)) / CALENDAR_YEAR_US if since else None)

    def norms_of(self, samples: Samples) -> dict[str, Norm]:
        return self.norms_at(samples[-1].time_us, self.is_sealed(samples))

    def monitor_is_sealed(self, state: State) -> bool:
        return self.is_sealed(state.untreated + state.samples, state.monitor_ppm())

    def of_laboratory(self, samples: Samples) -> Finding | None:
        samples = laboratory.without_stray(samples, self.norms_of)
        if (ppm := laboratory.levels(samples)).keys().isdisjoint(GASES):
            return None
        limits = self.norms_of(samples)
        growth = laboratory.growth(samples, limits)
        levels = {gas: status for gas in GASES if (status := limits[gas].status(ppm.get(gas, 0))) > 1}
        rises = dict.fromkeys(growth.rises, 2) | dict.fromkeys(growth.too_fast, 3)
        return Finding(samples[-1].time_us, ppm, levels, rises)

    def report(self, state: State) -> Report:
        found = {LABORATORY: self.of_laboratory(state.samples), MONITOR: of_monitor(state)}
        counting = those_that_count(found)
        parts: dict[str, Report | None] = dict.fromkeys(SOURCES)
        if finding := found[LABORATORY] or self.of_laboratory(state.untreated):
            parts[LABORATORY] = self._laboratory_report(
                state.samples if found[LABORATORY] else state.untreated, finding
            )
        if finding := found[MONITOR]:
            parts[MONITOR] = self._monitor_report(state, finding)
        shown: dict[str, Report] = {
            source: part | {"counts": source in counting} for source, part in parts.items() if part
        }
        # Of two that are equally bad, the one that can name a fault speaks, and then the later.
        source = max(
            counting,
            key=lambda name: (counting[name].status, bool(shown[name]["family"]), counting[name].time_us),
            default=None,
        )
        return {
            **{key: shown[source][key] if source else None for key in ("status", "family", *METHODS)},
            "source": source,
            "reasons": [reason for name in counting for reason in shown[name]["reasons"]],
            "treated_at": to_iso(state.treated_us) if state.treated_us else None,
            **(parts | shown),
            "notes": list(self._notes(state, shown)),
        }

    def _laboratory_report(self, samples: Samples, finding: Finding) -> Report:
        samples = laboratory.without_stray(samples, self.norms_of)
        limits = self.norms_of(samples)
        growth = laboratory.growth(samples, limits)
        reasons = [f"{NAMES[gas]} rose by {rise:g} ppm since the sample before" for gas, rise in growth.rises.items()]
        reasons += [
            f"{NAMES[gas]} rises by {rate:.3g} ppm a year, where {limit:g} is usual at most"
            for gas, (rate, limit) in growth.too_fast.items()
        ]
        # Sheets leave out the gases that were not found.
        is_analysis = len(finding.ppm.keys() & Gases._fields) >= 3
        whole = dict.fromkeys(Gases._fields if is_analysis else (), 0.0) | finding.ppm
        previous = laboratory.levels(samples[:-1])
        # An old fault's gas may mask a new one's.
        gained = Gases(*(max(whole.get(gas, 0) - previous.get(gas, 0), 0) for gas in Gases._fields))
        is_typed = finding.levels and growth.rises.keys() & TRIANGLE_GASES and previous.keys() >= TRIANGLE_GASES
        rise_zone = fault_types.triangle1(gained) if is_typed else None
        return _source_report(LABORATORY, finding, whole, limits, reasons) | {
            "triangle1_of_rise": rise_zone,
            "sealed": self.is_sealed(samples),
            "rates_ppm_per_year": {gas: rate.ppm_per_year for gas, rate in growth.rates.items()},
            "previous_ppm": previous or None,
            "history": [{"time": to_iso(sample.time_us), "ppm": sample.ppm} for sample in samples],
        }

    def _monitor_report(self, state: State, finding: Finding) -> Report:
        sealed, traces = self.monitor_is_sealed(state), state.traces
        rates = {gas: one.rate_ppm_per_year for gas, one in traces.items() if one.rate_ppm_per_year is not None}
        reasons = [f"{NAMES[gas]} has been rising beyond the monitor's noise" for gas in finding.rises]
        by_day: dict[int, dict[str, float]] = {}
        first_day = min((one.days[0][0] for one in traces.values() if one.days), default=0)
        for gas, trace in traces.items():
            points = [(month * MONTH_DAYS + MONTH_DAYS // 2, value) for month, value in trace.months]
            points = [point for point in points if point[0] < first_day]
            for day, tenths in points + [point for point in trace.days if not point[0] % _DAYS_IN_HISTORY]:
                by_day.setdefault(day, {})[gas] = tenths / 10
        history = [(day * DAY_US, by_day[day]) for day in sorted(by_day)] + [(finding.time_us, finding.ppm)]
        then = (finding.time_us // DAY_US - 365) // MONTH_DAYS
        year_before = {gas: value / 10 for gas, one in traces.items() for month, value in one.months if month == then}
        return _source_report(MONITOR, finding, finding.ppm, self.norms_at(finding.time_us, sealed), reasons) | {
            "sealed": sealed,
            "rates_ppm_per_year": rates,
            "year_before_ppm": year_before or None,
            "problems": list(notes.monitor_problems(traces)) if self.settings.cross_checks else [],
            "history": [{"time": to_iso(time_us), "ppm": ppm} for time_us, ppm in history],
        }

    def _notes(self, state: State, parts: dict[str, Report]) -> Iterator[str]:
        for source, part in parts.items():
            if not part["counts"]:
                why = (
                    "the oil has been treated since" if source == LABORATORY and not state.samples else "it is outdated"
                )
                yield f"The {source}'s gas result of {part['as_of'][:10]} does not count: {why}."
        counting = [part for part in parts.values() if part["counts"]]
        if state.treated_us and not counting:
            yield f"No gas has been measured since the oil was treated on {to_iso(state.treated_us)[:10]}."
        if len({part["status"] for part in counting}) > 1:
            said = (f"{part['status']} by the {source} on {part['as_of'][:10]}" for source, part in parts.items())
            yield f"The gas status is {' and '.join(said)}. The worse decides."
        analyses = [state.monitor_ppm(), *(sample.ppm for sample in state.untreated + state.samples)]
        if counting and self.settings.sealed is None and laboratory.seems_sealed(analyses) is None:
            yield "Gas is judged as in a unit that breathes, as nitrogen or oxygen is unknown. Set sealed to say."
        if any(part["family"] for part in counting):
            yield "The family of a gas fault is right far more often than its type, which is only a hint."
        if any(part["status"] > 1 and part["ppm"].get("c2h2", 0) > 3 * part["ppm"].get("h2", 1e9) for part in counting):
            yield "Acetylene is over three times the hydrogen, which may be oil from the tap changer."
        if LABORATORY in parts and parts[LABORATORY]["counts"]:
            yield from notes.of_laboratory(parts[LABORATORY], self.norms_of(state.samples))
        if MONITOR in parts:
            yield from notes.of_monitor(parts[MONITOR], state)


def of_monitor(state: State) -> Finding | None:
    if (ppm := state.monitor_ppm()).keys().isdisjoint(GASES):
        return None
    traces = {gas: state.traces[gas] for gas in GASES if gas in ppm}
    levels = {gas: trace.status for gas, trace in traces.items() if trace.status > 1}
    rises = {gas: 3 if gas in levels else 2 for gas, trace in traces.items() if trace.rising_days}
    return Finding(state.monitor_us, ppm, levels, rises)


def those_that_count(found: Mapping[str, Finding | None]) -> dict[str, Finding]:
    known = {source: finding for source, finding in found.items() if finding}
    return {
        source: one
        for source, one in known.items()
        if not any(
            other.time_us - one.time_us > _OUTDATED_US[source] and {*one.levels, *one.rises} <= other.ppm.keys()
            for other in known.values()
        )
    }


def _source_report(
    source: str, finding: Finding, ppm: Mapping[str, float], limits: Mapping[str, Norm], rises: list[str]
) -> Report:
    """`ppm` are the gases that a fault is typed by, and `rises` say in words which rise."""
    zones: dict[str, str | None] = dict.fromkeys(METHODS)
    # Below the levels of status 2, the gases' proportions are noise.
    if finding.levels and ppm.keys() >= TRIANGLE_GASES:
        gases, has_all = Gases(*(ppm.get(gas, 0) for gas in Gases._fields)), ppm.keys() >= set(Gases._fields)
        zones |= {name: method(gases) for name, method in METHODS.items() if has_all or name == "triangle1"}
    exceeded = {
        gas: limits[gas].status_3 if status == 3 else limits[gas].status_2 for gas, status in finding.levels.items()
    }
    reasons = [f"{NAMES[gas]} is {ppm[gas]:g} ppm, against a limit of {limit:g}" for gas, limit in exceeded.items()]
    # Carbon oxides alone are no sign of a fault in the oil.
    family = fault_types.FAMILIES.get(zones["triangle1"] or "") if finding.levels.keys() & Gases._fields else None
    as_of = to_iso(finding.time_us)
    return {
        "as_of": as_of,
        "status": finding.status,
        "family": family,
        **zones,
        "high": finding.levels,
        "rising": finding.rises,
        "reasons": [f"{source.capitalize()}, {as_of[:10]}: {reason}." for reason in reasons + rises],
        "ppm": finding.ppm,
    }

"""The latest result of each test of the oil, with its date, and the level of a monitor's water."""

from collections.abc import Mapping, Sequence
from functools import partial
from statistics import median_low

import msgspec
import numpy as np

from agewatch.assets.aspect import Aspect
from agewatch.assets.display import Figure, Table
from agewatch.assets.model import Limits, Report, Rows
from agewatch.assets.past import UNKNOWN
from agewatch.assets.rule import Rule, Values
from agewatch.assets.timeline import Held, timeline
from agewatch.assets.transformer.gas.aspect import MONITOR_HOLD_US
from agewatch.assets.transformer.moisture import water as paper_water
from agewatch.assets.transformer.settings import TransformerSettings
from agewatch.assets.transformer.treatments import last_treatment_us
from agewatch.physics import furan
from agewatch_drivers.readings import Series
from agewatch_drivers.times import DAY_US, HOUR_US, to_iso

WATER, LAB_WATER, FURAN = paper_water.PPM, paper_water.LAB_PPM, "lab_furan_ppm"
ACIDITY, BREAKDOWN = "lab_acidity_mg_g", "lab_breakdown_kv"

_LIMITS = {
    WATER: Limits(0, 1000),
    LAB_WATER: Limits(0, 1000),
    ACIDITY: Limits(0, 5),
    BREAKDOWN: Limits(1, 150),
    FURAN: Limits(0, 50),
}
_SHOWN = {
    LAB_WATER: ("Water, by the laboratory", "ppm"),
    WATER: ("Water, by the monitor", "ppm"),
    ACIDITY: ("Acidity", "mg KOH/g"),
    BREAKDOWN: ("Breakdown voltage", "kV"),
    FURAN: ("Furan (2-FAL)", "ppm"),
    paper_water.SATURATION: ("Water, of saturation", "%"),
    paper_water.SENSOR: ("Oil at the water sensor", "°C"),
    paper_water.LAB_OIL: ("Oil at sampling", "°C"),
    paper_water.LAB_PAPER: ("Water in paper, measured", "%"),
}
# Water moves between oil and paper with the day's heat, so the level is the median of a few readings a day for a week.
_WATER_SLOT_US = 6 * HOUR_US
_WATER_SLOTS = 7 * DAY_US // _WATER_SLOT_US
_LAB_WATER_COUNTS_US = 365 * DAY_US
# Furan is a rough measure, so only a life used that is this much above the calculated one contradicts it.
_FURAN_AHEAD_PCT = 25

Result = tuple[int, float]
"""A time and a value."""


class State(msgspec.Struct, frozen=True, array_like=True):
    held: Held = Held()
    results: dict[str, Result] = {}
    """By channel."""
    water: tuple[tuple[int, int], ...] = ()
    """The monitor's first reading in each slot of the last week: the slot's number, and tenths of a ppm."""
    untreated_furan: Result | None = None
    """The highest result that was the last before a treatment, which removes furan and mends no paper."""
    treated_us: int = 0


def _value(key: str, status: Values) -> float | None:
    value: float | None = status["oil"][key] if status.get("oil") else None
    return value


_RULES = (
    Rule("oil_water", "The oil holds {:.0f} ppm of water", partial(_value, "water_ppm"), 30, 40, hysteresis=3),
    Rule("oil_acidity", "The oil's acidity is {:.2f} mg KOH/g", partial(_value, "acidity_mg_g"), 0.15, 0.3),
    Rule("oil_breakdown", "The oil breaks down at {:.0f} kV", partial(_value, "breakdown_kv"), 40, 30, falling=True),
    Rule("furan", "Furan puts the paper at a DP of {:.0f}", partial(_value, "furan_dp"), 350, 250, falling=True),
)


class Oil(Aspect[State]):
    name = "oil"
    state_type = State
    figures = (Figure("as_of", "Oil, last read", spell=lambda moment: moment[:10]),)

    def __init__(self, settings: TransformerSettings) -> None:
        self._is_upgraded = settings.paper == "upgraded"
        self._limits = _LIMITS | paper_water.LIMITS if settings.moisture else _LIMITS
        self.sensors = (WATER, paper_water.SATURATION, paper_water.SENSOR) if settings.moisture else (WATER,)

    def default_limits(self) -> Mapping[str, Limits]:
        return self._limits

    def default_holds_us(self) -> Mapping[str, int]:
        return dict.fromkeys(self.sensors, MONITOR_HOLD_US)

    def fold(
        self, state: State, readings: Mapping[str, Series], holds_us: Mapping[str, int]
    ) -> tuple[State, list[Rows]]:
        line = timeline(state.held, readings, 1, holds_us)
        rows = line.rows({})
        results, water, untreated = dict(state.results), state.water, state.untreated_furan
        for channel, series in readings.items():
            for time_us, value in zip(series.times.tolist(), series.values.tolist(), strict=True):
                if value != value:
                    continue
                before = results.get(channel)
                results[channel] = time_us, value
                is_treated = before is not None and last_treatment_us(self.logbook, time_us) > before[0]
                if channel == FURAN and before and is_treated and before[1] > (untreated[1] if untreated else 0):
                    untreated = before
                slot = time_us // _WATER_SLOT_US
                if channel == WATER and (is_treated or not water or water[-1][0] != slot):
                    kept = () if is_treated else (one for one in water if slot - one[0] < _WATER_SLOTS)
                    water = (*kept, (slot, round(value * 10)))
        if FURAN in rows.fields:
            dp = [furan.chendong_dp(value) if value == value else value for value in rows.fields[FURAN].tolist()]
            rows = Rows(rows.times, {**rows.fields, "furan_dp": np.array(dp)})
        held = Held(line.held.time_us, {name: one for name, one in line.held.channels.items() if name in self.sensors})
        return State(held, results, water, untreated, last_treatment_us(self.logbook, int(rows.times[-1]))), [rows]

    def report(self, state: State) -> Report:
        results = dict(state.results)
        if state.water:
            results[WATER] = results[WATER][0], median_low(tenths for _, tenths in state.water) / 10
        values = {channel: value for channel, (_, value) in results.items()}
        # The worse decides, unless the other is from after a treatment or a year newer.
        waters = [results[channel] for channel in (WATER, LAB_WATER) if channel in results]
        newest_us = max((time_us for time_us, _ in waters), default=0)
        since_us = max(newest_us - _LAB_WATER_COUNTS_US, min(state.treated_us, newest_us))
        highest = max(filter(None, (results.get(FURAN), state.untreated_furan)), key=lambda one: one[1], default=None)
        dp = furan.chendong_dp(highest[1]) if highest else None
        notes = []
        if highest:
            notes.append("The DP from furan is a rough mean for all the paper; the hot spot's is lower.")
            if self._is_upgraded:
                notes.append("Upgraded paper gives off little furan, so its true DP may be much lower.")
            if highest != results[FURAN]:
                notes.append(f"The DP rests on the furan of {to_iso(highest[0])[:10]}, before the oil was treated.")
            elif 0 < state.treated_us <= highest[0]:
                notes.append("Treating the oil has removed furan, so the true DP may be lower.")
        return {
            "water_ppm": max((value for time_us, value in waters if time_us >= since_us), default=None),
            "acidity_mg_g": values.get(ACIDITY),
            "breakdown_kv": values.get(BREAKDOWN),
            "furan_ppm": values.get(FURAN),
            "furan_dp": dp,
            "furan_life_used_pct": None if dp is None else furan.life_used_pct(dp),
            "results": {
                channel: {"time": to_iso(results[channel][0]), "value": values[channel]}
                for channel in _SHOWN
                if channel in results
            },
            "notes": notes,
        }

    def alarm_rules(self) -> Sequence[Rule]:
        return _RULES

    def tables(self, status: Report) -> list[Table]:
        oil = status[self.name]
        rows = [
            [_SHOWN[channel][0], f"{result['value']:g} {_SHOWN[channel][1]}", result["time"][:10]]
            for channel, result in oil["results"].items()
        ]
        found = [Table("Oil", ["Test", "Result", "Date (UTC)"], rows)]
        if oil["furan_dp"] is not None:
            ages = [["Furan", f"{oil['furan_life_used_pct']:,.0f} %", f"{oil['furan_dp']:,.0f}"]]
            if status["as_of"] and status["life_used_pct"] is not None:
                span = "since monitoring began" if status["age_basis"] == UNKNOWN else "as calculated"
                ages.append([f"Temperature, {span}", f"{status['life_used_pct']:,.1f} %", "–"])
            if dp := status.get("dp_est"):
                ages.append(
                    ["Temperature, water and air (estimate)", f"{furan.life_used_pct(dp):,.0f} %", f"{dp:,.0f}"]
                )
            found.append(Table("Age of the paper", ["By", "Life used", "DP"], ages))
        return found

    def against_forecast(self, status: Report) -> list[str]:
        used_pct = status[self.name]["furan_life_used_pct"] or 0
        is_ahead = min(used_pct, 100) > (status["life_used_pct"] or 0) + _FURAN_AHEAD_PCT
        return [f"furan that shows {used_pct:.0f} % of the life used"] if is_ahead else []

    def urgency(self, status: Report) -> float:
        return float(status[self.name]["furan_life_used_pct"] or 0) / 100

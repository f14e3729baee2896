"""The fold of dissolved gas."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np
from msgspec.structs import replace

from agewatch.assets.aspect import Aspect
from agewatch.assets.display import Caveat, Diagram, Plot, Table
from agewatch.assets.logbook import FOREVER_US, EventType
from agewatch.assets.model import Limits, Report, Rows
from agewatch.assets.rule import Rule
from agewatch.assets.screening import Spurious
from agewatch.assets.timeline import Held, timeline
from agewatch.assets.transformer.gas import alarms, laboratory, monitor, views
from agewatch.assets.transformer.gas.findings import LABORATORY, MONITOR, Assessor, of_monitor, those_that_count
from agewatch.assets.transformer.gas.monitor import SLOT_US, Trace
from agewatch.assets.transformer.gas.state import State
from agewatch.assets.transformer.settings import TransformerSettings
from agewatch.assets.transformer.treatments import last_treatment_us
from agewatch.physics.gas_norms import GASES
from agewatch_drivers.readings import Series, Times
from agewatch_drivers.times import DAY_US

MONITOR_HOLD_US = 3 * DAY_US
"""A daily monitor may miss two readings."""
EVENTS = {"gas-recalibration": EventType("The gas monitor was adjusted or renewed: its trend starts again.")}

_MONITOR = {f"{gas}_ppm": gas for gas in (*GASES, "o2", "n2")}
_LABORATORY = {f"lab_{channel}": gas for channel, gas in _MONITOR.items()}
_LIMITS = dict.fromkeys(_MONITOR | _LABORATORY, Limits(0, 1e6))
_HOLDS_US = dict.fromkeys(_MONITOR, MONITOR_HOLD_US)
_FORGOTTEN_SLOTS = 90 * DAY_US // SLOT_US
"""A gas that the monitor has left out for so long no longer counts."""
_HYSTERESIS = 0.1
_URGENCY = {2: 0.6, 3: 0.9}


def _all_zero(readings: Mapping[str, Series], channels: Collection[str]) -> Times:
    """Return when three or more gases were read, and all as 0. One or two may truly be absent."""
    columns = [readings[channel] for channel in channels if channel in readings]
    if len(columns) < 3:
        return np.empty(0, np.int64)
    times, zeros = np.unique(np.concatenate([one.times[one.values == 0] for one in columns]), return_counts=True)
    return np.setdiff1d(times[zeros >= 3], np.concatenate([one.times[one.values > 0] for one in columns]))


class Gas(Aspect[State]):
    name = "gas"
    state_type = State
    figures = views.FIGURES
    sensors = tuple(_MONITOR)

    def __init__(self, settings: TransformerSettings) -> None:
        self._assessor = Assessor(settings)

    def default_limits(self) -> Mapping[str, Limits]:
        return _LIMITS

    def default_holds_us(self) -> Mapping[str, int]:
        return _HOLDS_US

    def spurious(self, readings: Mapping[str, Series]) -> Iterator[Spurious]:
        """A monitor whose analysis has failed reports a row of zeros, and so may a sheet for an untested sample."""
        if len(times := _all_zero(readings, _MONITOR)):
            yield Spurious((*_MONITOR, "water_ppm"), times, "0 for every gas, as from a failed analysis")
        # A laboratory may find no fault gas in new oil, but always some carbon dioxide.
        if co2 := readings.get("lab_co2_ppm"):
            times = np.intersect1d(_all_zero(readings, _LABORATORY), co2.times[co2.values == 0])
            yield Spurious(_LABORATORY, times, "0 for every gas, as for a sample that was not tested")

    def fold(
        self, state: State, readings: Mapping[str, Series], holds_us: Mapping[str, int]
    ) -> tuple[State, list[Rows]]:
        line = timeline(state.held, readings, 1, holds_us)
        inputs = line.rows({})
        statuses, columns = [], [column.tolist() for column in inputs.fields.values()]
        found = {LABORATORY: self._assessor.of_laboratory(state.samples), MONITOR: of_monitor(state)}
        for time_us, *cells in zip(inputs.times.tolist(), *columns, strict=True):
            values = {channel: cell for channel, cell in zip(inputs.fields, cells, strict=True) if cell == cell}
            before, state = state, self._step(state, time_us, values)
            if state.samples is not before.samples:
                found[LABORATORY] = self._assessor.of_laboratory(state.samples)
            if state.traces is not before.traces or state.monitor_us != before.monitor_us:
                found[MONITOR] = of_monitor(state)
            statuses.append(max((one.status for one in those_that_count(found).values()), default=math.nan))
        held = Held(line.held.time_us, {name: one for name, one in line.held.channels.items() if name in _MONITOR})
        return replace(state, held=held), [
            Rows(inputs.times, {**inputs.fields, "gas_status": np.array(statuses, float)})
        ]

    def _step(self, state: State, time_us: int, values: dict[str, float]) -> State:
        if values:
            state = self._after_events(state, time_us)
        if sample := {gas: values[channel] for channel, gas in _LABORATORY.items() if channel in values}:
            state = replace(state, samples=laboratory.added(state.samples, time_us, sample, self._assessor.norms_of))
        slot, changed = time_us // SLOT_US, {}
        for channel in values.keys() & _MONITOR:
            gas = _MONITOR[channel]
            trace = state.traces.get(gas) or Trace()
            if (after := monitor.read(trace, gas, slot, values[channel])) is not trace:
                changed[gas] = after
        if changed:
            traces = state.traces | changed
            kept = [gas for gas in _MONITOR.values() if gas in traces and slot - traces[gas].slot < _FORGOTTEN_SLOTS]
            state = replace(state, traces={gas: traces[gas] for gas in kept})
            if any(trace.recent[-1][0] == slot for trace in changed.values()):
                state = replace(state, monitor_us=time_us)
        return self._graded(state) if changed or (sample and state.traces) else state

    def _after_events(self, state: State, time_us: int) -> State:
        if (treated_us := last_treatment_us(self.logbook, time_us)) > state.treated_us:
            state = State(treated_us=treated_us, untreated=state.samples[-2:] or state.untreated)
        for name, at_us, _ in self.logbook.events:
            if name in EVENTS and state.recalibrated_us < at_us <= time_us:
                traces = {gas: monitor.recalibrated(trace) for gas, trace in state.traces.items()}
                state = replace(state, traces=traces, recalibrated_us=at_us)
        return state

    def _graded(self, state: State) -> State:
        """Give each of the monitor's levels its status. One that hovers about a limit keeps the higher."""
        limits, traces = self._assessor.norms_at(state.monitor_us, self._assessor.monitor_is_sealed(state)), {}
        for gas, trace in state.traces.items():
            if norm := limits.get(gas):
                status = max(norm.status(trace.ppm), min(trace.status, norm.status(trace.ppm / (1 - _HYSTERESIS))))
                traces[gas] = replace(trace, status=status)
        return replace(state, traces=state.traces | traces)

    def report(self, state: State) -> Report:
        return self._assessor.report(self._after_events(state, FOREVER_US))

    def alarm_rules(self) -> Sequence[Rule]:
        return alarms.RULES

    def tables(self, status: Report) -> list[Table]:
        return views.tables(status[self.name])

    def plots(self, status: Report) -> list[Plot]:
        return views.plots(status[self.name])

    def diagrams(self, status: Report) -> list[Diagram]:
        return views.diagrams(status[self.name])

    def lapses(self, status: Report, now_us: int) -> list[Caveat]:
        sentence = alarms.overdue_at(status[self.name], now_us)
        return [Caveat("Gas overdue", sentence)] if sentence else []

    def urgency(self, status: Report) -> float:
        """Count status 2 as 60 % of a life and status 3 as 90 %, with 10 % more for gas that rises."""
        return _URGENCY.get(status[self.name]["status"], 0.0) + 0.1 * bool(alarms.RISE.value(status))

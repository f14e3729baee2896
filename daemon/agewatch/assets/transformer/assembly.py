"""The fold of a unit with three windings, load loss by tap or a thermostat.

It works out what drives each winding, and folds each as a `winding` of its own in the common oil. A further winding
sees its channels under hv's names, so it has the same evidence, cross-checks, account and forecast.
"""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import NamedTuple, TypeVar

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from agewatch.assets.logbook import FOREVER_US, Logbook
from agewatch.assets.model import Rows, joined_rows
from agewatch.assets.timeline import Held, Timeline, timeline
from agewatch.assets.transformer import switching
from agewatch.assets.transformer.channels import OF_A_WINDING, WINDINGS
from agewatch.assets.transformer.load import is_listed_tap, load_pu, oil_load, three_loads
from agewatch.assets.transformer.memory import Memory
from agewatch.assets.transformer.settings import TransformerSettings
from agewatch.assets.transformer.state import Extras, State
from agewatch.assets.transformer.taps import POSITION
from agewatch.assets.transformer.winding import Drive, Results, WindingModel
from agewatch.physics import Floats
from agewatch_drivers.readings import Series
from agewatch_drivers.times import DAY_US

T = TypeVar("T")

HIGHEST = (
    *("hot_spot_c", "hot_spot_high_c", "top_oil_high_c", "oil_excess_k", "faa", "feqa"),
    *("aged_h", "aged_low_h", "aged_high_h", "loss_of_life_pct", "life_used_pct"),
)
"""The results that are the highest of any winding's."""


class Inputs(NamedTuple):
    lines: list[Timeline]
    drives: list[Drive]
    """Like `lines`, one for each winding."""
    assumed: dict[str, NDArray[np.bool_]]
    """Where the tap position, or a winding's load, is needed and not known."""


class Assembly:
    def __init__(self, main: WindingModel) -> None:
        self.settings = settings = main.settings
        others = (settings.windings.mv, settings.windings.lv) if settings.windings else ()
        self.models = [main, *(WindingModel(settings.of_winding(winding)) for winding in others)]
        self.names = WINDINGS[: len(self.models)]

    def states(self, state: State) -> list[State]:
        """Return each winding's state, with the readings as it sees them."""
        others = state.extras.others if state.extras else [State()] * (len(self.names) - 1)
        return [state] + [
            replace(other, held=Held(state.held.time_us, _seen_by(name, state.held.channels)))
            for name, other in zip(self.names[1:], others, strict=True)
        ]

    def reported_states(self, state: State) -> list[State]:
        """Return `states`, with their range of ageing widened for the time in which the fans' stage was not known."""
        states = self.states(state)
        for at, (less_h, more_h) in enumerate(state.extras.fans_h if state.extras else ()):
            memory, doubts = states[at].memory, states[at].memory.doubts
            doubts = replace(doubts, low_h=doubts.low_h + less_h, high_h=doubts.high_h + more_h)
            states[at] = replace(states[at], memory=replace(memory, doubts=doubts))
        return states

    def inputs(self, line: Timeline) -> Inputs:
        settings, position = self.settings, line.signal(POSITION)
        lines = [line] + [
            line._replace(signals=_seen_by(name, line.signals), readings=_seen_by(name, line.readings))
            for name in self.names[1:]
        ]
        assumed = {}
        if settings.windings:
            measured, loads = three_loads(settings, lines)
            assumed = dict(zip(WINDINGS, np.isnan(measured) & ~np.isnan(loads), strict=True))
        else:
            loads = load_pu(settings, line)[None]
        if settings.tap_losses:
            assumed[POSITION] = ~is_listed_tap(settings, position) & ~np.isnan(loads[0])
        stage, oil = line.signal("cooling_stage"), oil_load(settings, list(loads), position)
        return Inputs(lines, [Drive(load, stage, oil) for load in loads], assumed)

    def inputs_now(self, state: State) -> Inputs:
        """Return the inputs at the latest reading."""
        held = state.held
        signals = {channel: np.array([held.value(channel)]) for channel in held.channels}
        return self.inputs(Timeline(np.array([held.time_us or 0]), np.empty(0), signals, {}, np.arange(1), held))

    def fold(
        self, state: State, readings: Mapping[str, Series], holds_us: Mapping[str, int], logbook: Logbook
    ) -> tuple[State, list[Rows]]:
        """Fold in parts that end where the suspected thermometers change, since a thermostat must not follow those."""
        parts, span_us = [], FOREVER_US
        while readings:
            start_us = min(int(series.times[0]) for series in readings.values())
            tried, _ = _cut(readings, start_us + span_us)
            state_after, rows, holds_to_us = self._fold(state, tried, holds_us, logbook)
            first, readings = _cut(readings, holds_to_us + 1)
            if holds_to_us < rows.times[-1]:
                state_after, rows, _ = self._fold(state, first, holds_us, logbook)
            # Where suspicions come and go, trying all the rest each time would take far too long.
            state, span_us = state_after, 2 * (holds_to_us - start_us) + DAY_US
            parts.append(rows)
        return state, joined_rows(parts) if parts[1:] else parts

    def _fold(
        self, state: State, readings: Mapping[str, Series], holds_us: Mapping[str, int], logbook: Logbook
    ) -> tuple[State, Rows, int]:
        """Return the state, the rows, and the time of the last reading up to which they hold."""
        line = timeline(state.held, readings, self.settings.max_gap_us, holds_us)
        states, (lines, drives, assumed), asked = self.states(state), self.inputs(line), None
        if self.settings.thermostat:
            times, asked = switching.switches(self.models, states, lines, drives)
            if len(times) > len(line.times):
                lines, drives, assumed = self.inputs(line := switching.with_instants(line, times))
            stage = np.where(np.isnan(drives[0].stage), asked, drives[0].stage)
            drives = [drive._replace(stage=stage) for drive in drives]
        logbooks = [logbook, *(_logbook_of(name, logbook) for name in self.names[1:])]
        folded = list(map(WindingModel.fold, self.models, states, lines, drives, logbooks))
        fans_h = list(state.extras.fans_h if state.extras else ())
        if self.settings.thermostat or fans_h:
            fans_h = fans_h or [(0.0, 0.0)] * len(folded)
            for at, one in enumerate(folded):
                stakes_h = switching.stakes_h(self.models[at], lines[at], drives[at], one.results["evidence"])
                less_h, more_h = stakes_h + np.array(fans_h[at])[:, None]
                fans_h[at] = float(less_h[-1]), float(more_h[-1])
                one.results["aged_low_h"] = np.maximum(one.results["aged_low_h"] - less_h, 0)
                one.results["aged_high_h"] = one.results["aged_high_h"] + more_h

        columns = _of_the_unit([one.results for one in folded]) if self.settings.windings else folded[0].results
        if assumed and drives[0].oil_load_pu is not None:
            columns |= {"oil_load_pu": drives[0].oil_load_pu, "assumed": np.sum(list(assumed.values()), 0, float)}
        if asked is not None:
            columns["stage_in_force"] = drives[0].stage
        before_h = state.extras.assumed_h if state.extras else {}
        extras = Extras(
            tuple(replace(one.state, held=Held()) for one in folded[1:]),
            None if asked is None else int(asked[-1]),
            {name: before_h.get(name, 0.0) + float(line.step_h[at[:-1]].sum()) for name, at in assumed.items()},
            tuple(fans_h),
        )
        return (
            replace(folded[0].state, extras=extras),
            line.rows(columns),
            switching.next_change_us(states, folded, line),
        )


def carried_over(state: State, settings: TransformerSettings, is_alike: bool) -> State:
    """Return the state under other settings. New windings start as old as hv, and of three the oldest goes on."""
    extras = state.extras or Extras()
    others, fans_h = extras.others, extras.fans_h
    if settings.windings and not others:
        others = (replace(state, held=Held(), memory=Memory(), load_channel="", extras=None, paper=None),) * 2
        fans_h *= 3
    elif others and not settings.windings:
        oldest = max(state, *others, key=lambda one: one.account.aged_h)
        state, others = replace(state, account=oldest.account, duty=oldest.duty), ()
        fans_h = tuple(sorted(fans_h, key=sum)[-1:])
    if not is_alike:
        state, others = WindingModel.afresh(state), tuple(map(WindingModel.afresh, others))
    return replace(state, extras=replace(extras, others=others, fans_h=fans_h))


def _of_the_unit(windings: Sequence[Results]) -> Results:
    def each(key: str) -> list[Floats]:
        return [results[key] for results in windings]

    hottest = np.nan_to_num(each("hot_spot_c"), nan=-np.inf).argmax(axis=0)
    unit = windings[0] | {key: reduce(np.fmax, each(key)) for key in (*HIGHEST, "doubted")}
    unit["remaining_life_years"] = reduce(np.fmin, each("remaining_life_years"))
    unit["evidence"] = np.choose(hottest, each("evidence"))
    for key in ("load_pu", "hot_spot_c", "aged_h"):
        unit |= {f"{name}_{key}": column for name, column in zip(WINDINGS, each(key), strict=True)}
    return unit


def _name_for(winding: str, channel: str) -> str | None:
    """Return what mv or lv calls a channel, or None if that is hv's own."""
    return None if channel in OF_A_WINDING else channel.removeprefix(f"{winding}_")


def _seen_by(winding: str, channels: Mapping[str, T]) -> dict[str, T]:
    return {name: value for channel, value in channels.items() if (name := _name_for(winding, channel))}


def _logbook_of(winding: str, logbook: Logbook) -> Logbook:
    confirmed = [
        span._replace(channel=span.channel and _name_for(winding, span.channel))
        for span in logbook.confirmed
        if span.channel not in OF_A_WINDING
    ]
    return logbook._replace(confirmed=confirmed)


def _cut(readings: Mapping[str, Series], time_us: int) -> tuple[dict[str, Series], dict[str, Series]]:
    """Return the readings before a time, and the rest."""
    before, rest = {}, {}
    for channel, series in readings.items():
        if at := int(series.times.searchsorted(time_us)):
            before[channel] = series.take(slice(at))
        if at < len(series.times):
            rest[channel] = series.take(slice(at, None))
    return before, rest

"""An aspect that counts operations, and starts again at each overhaul."""

import math
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Mapping, Sequence
from datetime import UTC
from functools import partial
from typing import ClassVar, TypeVar

import msgspec
import numpy as np

from agewatch.assets.aspect import Aspect
from agewatch.assets.display import Curve, Plot, Table
from agewatch.assets.model import Limits, Report, Rows
from agewatch.assets.operations import counter
from agewatch.assets.operations.events import PHASES
from agewatch.assets.operations.settings import CounterSettings, IntervalSettings
from agewatch.assets.operations.tally import Tally
from agewatch.assets.rule import Rule, Values
from agewatch.physics import Floats
from agewatch_drivers.readings import Series
from agewatch_drivers.times import DAY_US, parse_time, to_iso

COUNTER_LIMITS = Limits(0, 2**32 - 1)

_MONTH_US = 30 * DAY_US
_POINTS_KEPT = 36


class Counting(msgspec.Struct, frozen=True, array_like=True):
    first_us: int | None = None
    last_us: int = 0
    overhauled_us: int | None = None
    tally: Tally = Tally()
    history: tuple[tuple[int, int, int | None], ...] = ()
    """A time, the count and the share in tenths of a per cent: at first, at each month's end, and about an overhaul."""


StateT = TypeVar("StateT", bound=Counting)


class CountingAspect(Aspect[StateT]):
    counter_channel: ClassVar[str]
    overhauls: ClassVar[Sequence[str]] = ("overhaul",)
    """The logbook's events that start it again."""
    charted: ClassVar[tuple[str, str]]
    """The keys of the count and of the share, among both `results` and `figures`."""
    settings: CounterSettings

    @abstractmethod
    def step(self, state: StateT, time_us: int, values: Mapping[str, float]) -> tuple[StateT, int]:
        """Take in the readings of one instant. Also return how many operations have been told of since the overhaul."""

    @abstractmethod
    def overhauled(self, state: StateT) -> StateT:
        """Return the state without what an overhaul ends. The caller resets the tally."""

    @abstractmethod
    def results(self, state: StateT) -> dict[str, float | None]:
        """Return the figures that both the rows and the status have."""

    @abstractmethod
    def completed(self, state: StateT, report: Report) -> Report:
        """Return the report with the kind's further keys and notes."""

    def fold(
        self, state: StateT, readings: Mapping[str, Series], holds_us: Mapping[str, int]
    ) -> tuple[StateT, list[Rows]]:
        instants = defaultdict[int, dict[str, float]](dict)
        for channel, series in readings.items():
            for time_us, value in zip(series.times.tolist(), series.values.tolist(), strict=True):
                if not math.isnan(value):
                    instants[time_us][channel] = value
        if not instants:
            return state, []
        times = sorted(instants)
        pace = counter.Pace(self.settings.max_per_day, wraps_at=self.settings.counter_wraps_at)
        confirmations = [span for span in self.logbook.confirmed if span.channel]
        fields = defaultdict[str, Floats](partial(np.full, len(times), np.nan))
        for index, time_us in enumerate(times):
            values = instants[time_us]
            state = self._after_overhauls(state, time_us)
            if state.first_us and (not state.history or time_us // _MONTH_US > state.last_us // _MONTH_US):
                state = self._with_point(state)
            state, told = self.step(state, time_us, values)
            count = state.tally.counter
            if (shown := values.get(self.counter_channel)) is not None:
                confirmed = any(span.covers(self.counter_channel, time_us) for span in confirmations)
                count = counter.read(count, time_us, shown, pace, confirmed=confirmed)
            tally = state.tally.at(time_us, told, count)
            state = msgspec.structs.replace(state, first_us=state.first_us or time_us, last_us=time_us, tally=tally)
            for name, figure in (self.results(state) | values).items():
                if figure is not None:
                    fields[name][index] = figure
        return state, [Rows(np.array(times, np.int64), dict(fields))]

    def _after_overhauls(self, state: StateT, time_us: float) -> StateT:
        """Apply the overhauls since the latest reading. A reading at the very time of one belongs before it.

        Overhauls before the first reading are passed over, since the `initial_` settings are as of that reading.
        """
        for name, at_us, _ in self.logbook.events if state.first_us else ():
            if name in self.overhauls and state.last_us <= at_us < time_us:
                state = msgspec.structs.replace(
                    self.overhauled(self._with_point(state)), overhauled_us=at_us, tally=state.tally.overhauled()
                )
                state = self._with_point(state)
        return state

    def _with_point(self, state: StateT) -> StateT:
        """Add the present figures to the history, unless they are its last point already."""
        count, pct = map(self.results(state).get, self.charted)
        time_us = max(state.last_us, state.overhauled_us or 0)
        point = time_us, round(count or 0), None if pct is None else round(10 * pct)
        if point in state.history[-1:]:
            return state
        return msgspec.structs.replace(state, history=(*state.history, point)[-_POINTS_KEPT:])

    def report(self, state: StateT) -> Report:
        state = self._after_overhauls(state, math.inf)
        count, notes = state.tally.counter, []
        if count and count.latest.breaks:
            notes.append(
                f"{self.counter_channel} has been reset or has jumped ({count.latest.breaks} in all), so the count may "
                "be low. If a jump was real, confirm that reading in the logbook."
            )
        since_us = state.overhauled_us or state.first_us
        report = self.results(state) | {
            "since": since_us and to_iso(since_us),
            "overhauled_at": state.overhauled_us and to_iso(state.overhauled_us),
            "counter": count and count.latest.value,
            "history": [
                {"time": to_iso(time_us), "count": count, "share_pct": tenths and tenths / 10}
                for time_us, count, tenths in self._with_point(state).history
            ],
            "notes": notes,
        }
        return self.completed(state, report)

    def plots(self, status: Report) -> list[Plot]:
        """Draw the share if it is known, and otherwise the count."""
        history = status[self.name]["history"]
        is_share = history[-1]["share_pct"] is not None
        figure = next(figure for figure in self.figures if figure.key == self.charted[is_share])
        key = "share_pct" if is_share else "count"
        points = [point for point in history if point[key] is not None]
        curve = Curve(figure.label, [parse_time(one["time"], UTC) for one in points], [one[key] for one in points])
        return [Plot(figure.label, figure.unit, [curve], {"Limit": 100.0} if is_share else {})] if points[1:] else []


def against_interval(operations: int, state: Counting, settings: IntervalSettings) -> dict[str, float | None]:
    """Return the operations since the overhaul, with the preset, and their share of the maker's interval."""
    operations += 0 if state.overhauled_us else settings.initial_operations or 0
    interval = settings.overhaul_operations
    return {"operations": operations, "interval_used_pct": interval and 100 * operations / interval}


def phase_table(title: str, report: Report, stem: str) -> list[Table]:
    """Return a table of each phase's percentage, if they are known."""
    shares = [report[f"{stem}_{phase}_pct"] for phase in PHASES]
    if None in shares:
        return []
    return [Table(title, [phase.upper() for phase in PHASES], [[f"{pct:,.1f} %" for pct in shares]])]


def share_rule(name: str, wording: str, aspect: str, key: str, warning: float) -> Rule:
    """Return an alarm on a percentage in an aspect's report, which is critical at 100."""

    def share(status: Values) -> float:
        pct = (status[aspect] or {}).get(key)
        return -math.inf if pct is None else float(pct)

    return Rule(name, wording, share, warning, 100)

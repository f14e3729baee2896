"""A stator's fold: from all its readings to surveys, grades and forecasts."""

import hashlib
import re
from collections.abc import Mapping, Sequence

import msgspec
import numpy as np

from agewatch.assets.display import Chart, Figure, PartMap, Plot, Table
from agewatch.assets.model import Limits, Model, Report, Rows
from agewatch.assets.rule import Rule
from agewatch.assets.stator import alarms, events, views
from agewatch.assets.stator.forecast import Forecast, forecast, gather
from agewatch.assets.stator.record import Record, compile_record
from agewatch.assets.stator.remaining import first_bar
from agewatch.assets.stator.report import MAX_FORECASTS, with_surveys, without_surveys
from agewatch.assets.stator.review import Review, regrade, review
from agewatch.assets.stator.rows import bar_rows, summary_rows
from agewatch.assets.stator.settings import StatorSettings
from agewatch.assets.stator.surveys import CHANNEL, FAULTY, Grades, grade, split, survey_starts
from agewatch.physics import Floats
from agewatch_drivers.errors import suggest
from agewatch_drivers.readings import Series
from agewatch_drivers.tables.layout import Layout
from agewatch_drivers.times import to_iso

# Zero is an open probe, and a whole winding has about a microfarad.
_CAPACITANCE_PF = Limits(0.001, 1e6)


class State(msgspec.Struct, frozen=True, array_like=True):
    report: Report | None = None


class Stator(Model[StatorSettings, State]):
    settings_type = StatorSettings
    state_type = State
    sensors = alarms.SENSORS
    revision = 3
    whole_history = True
    events = events.EVENTS
    figures = (
        Figure("faulty_bars", "Faulty bars", spell="d", headline=True),
        Figure("warning_bars", "Bars at warning", spell="d", headline=True),
        Figure("worst_dmd2", "Highest DMD²", headline=True),
        Figure("forecast", "Life left, forecast", spell=views.spell_first_bar),
        Figure("thresholds", "Thresholds", spell=views.spell_thresholds),
        Figure("first_failure", "Next bar faulty, median forecast", spell=lambda time: time[:10]),
        Figure("surveys", "Surveys", spell="d"),
        Figure("provisional", "Latest grades", spell=lambda provisional: "provisional" if provisional else "final"),
    )
    method = (
        "Water in a bar's insulation raises its capacitance. Each bar is graded by how far it lies above the others "
        "of its survey (DMD²), and its trend is projected to the faulty threshold."
    )
    charts = (
        Chart("Highest DMD²", "DMD²", {"worst_dmd2": "Highest DMD²"}),
        Chart("Wet bars", "bars", {"warning_bars": "Warning", "faulty_bars": "Faulty"}),
    )

    def __init__(self, settings: StatorSettings) -> None:
        super().__init__(settings)
        # What the last fold worked out, by content. Each fold replaces them whole, so threads may share them.
        self._grades: dict[bytes, Grades] = {}
        self._forecasts: dict[tuple[bytes, int, bool], Forecast | None] = {}

    def alarm_rules(self) -> Sequence[Rule]:
        return alarms.rules(self.settings)

    def parts_count(self) -> int:
        return self.settings.bars

    def default_limits(self) -> Mapping[str, Limits]:
        numbers, points = range(1, self.settings.bars + 1), self.settings.points
        return {CHANNEL.format(key=number, column=point): _CAPACITANCE_PF for number in numbers for point in points}

    def layout(self) -> Layout:
        return Layout(list(self.channels), key_column="bar", keyed_columns=self.settings.points, keyed_channel=CHANNEL)

    def why_not(self, channel: str) -> str:
        bars, points = self.settings.bars, self.settings.points
        if not (named := re.fullmatch(r"bar(\d{1,9})\.(.*)", channel, re.ASCII)):
            return f"is not a channel of this stator. They are named like bar1.{points[0]}."
        if not 1 <= int(named[1]) <= bars:
            return f"names bar {int(named[1])}, but they are numbered 1 to {bars}. Check the number, or set bars."
        if named[2] not in points:
            return f"names a point that is not in groups. {suggest(named[2], points)}"
        return f"has a leading zero. Write bar{int(named[1])}.{named[2]}."

    def fold(self, state: State, readings: Mapping[str, Series]) -> tuple[State, list[Rows]]:
        settings = events.with_fresh_starts(self.settings, self.logbook)
        if not (measured := _values_from(readings, 0)):
            return State(), []
        starts = survey_starts(settings, measured, events.meter_changes(self.logbook))
        used = starts[-settings.max_surveys :]
        measured = _values_from(measured, used[0])
        found = review(self.settings, self.logbook, split(settings, measured, used))
        record = compile_record(settings, found.surveys, self._graded(found))
        forecasts = self._forecast(record, found)
        bars = np.flatnonzero(record.times.any(axis=0)).tolist()
        rows = [summary_rows(record), *(bar_rows(settings, measured, record, bar, forecasts.get(bar)) for bar in bars)]
        report = with_surveys(settings, record, forecasts, len(starts), found)
        as_of = to_iso(max(int(series.times[-1]) for series in measured.values()))
        report["forecast"] = first_bar(report | {"as_of": as_of}, settings.horizon_years)
        return State(report), [part for part in rows if len(part.times)]

    def _graded(self, found: Review) -> list[Grades]:
        before, kept = self._grades, {}

        def grader(values: Floats, dry: Floats) -> Grades:
            key = _digest(values.tobytes() + dry.tobytes())
            kept[key] = before.get(key) or grade(self.settings, values, dry)
            return kept[key]

        grades = [regrade(self.settings, found, index, grader) for index in range(len(found.surveys))]
        self._grades = kept
        return grades

    def _forecast(self, record: Record, reviewed: Review) -> dict[int, Forecast | None]:
        """Return the wet bars' forecasts. Those nearest to faulty come first; faulty ones get theirs for the fit."""
        wet = np.flatnonzero(record.wet).tolist()
        if not wet or not (evidence := gather(record, reviewed)):
            return dict.fromkeys(wet)
        faulty = (record.levels[-1] == FAULTY).tolist()
        wet.sort(key=lambda bar: (faulty[bar], -record.dmd2[-1, bar]))
        digest, before = _digest(evidence.key()), self._forecasts
        keys = [(digest, bar, faulty[bar]) for bar in wet[:MAX_FORECASTS]]
        self._forecasts = found = {
            key: before[key] if key in before else forecast(self.settings, evidence, *key[1:]) for key in keys
        }
        return {key[1]: one for key, one in found.items()}

    def report(self, state: State) -> Report:
        return state.report or without_surveys(self.settings)

    def tables(self, report: Report) -> list[Table]:
        return [views.risk_table(report, self.settings.horizon_years)] if report["bars"] else []

    def maps(self, report: Report) -> list[PartMap]:
        return [views.bar_map(report)] if report["bars"] else []

    def plots(self, report: Report) -> list[Plot]:
        return views.bar_plots(report)

    def urgency(self, report: Report) -> float:
        """Return the worst bar's distance as a share of the faulty one, or 0 while all are healthy."""
        if not (report["warning_bars"] or report["faulty_bars"]):
            return 0.0
        worst = max(report["worst_dmd2"], *(bar.get("unmasked_dmd2") or 0 for bar in report["bars"].values()))
        share: float = (worst / report["thresholds"]["faulty"]) ** 0.5
        return max(share, 1.0) if report["faulty_bars"] else min(share, 1.0)


def _values_from(readings: Mapping[str, Series], start_us: int) -> dict[str, Series]:
    """Return the readings from a time on, without the marks that end a signal."""
    found = {channel: one.take((one.times >= start_us) & ~np.isnan(one.values)) for channel, one in readings.items()}
    return {channel: series for channel, series in found.items() if len(series.times)}


def _digest(content: bytes) -> bytes:
    return hashlib.blake2b(content, digest_size=16).digest()

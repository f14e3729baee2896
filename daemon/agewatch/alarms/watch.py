"""One asset's alarms.

Usually only the latest result is judged. When many readings have come at once, an excursion could hide among them, so
their rows are made again from the store and each is judged. When readings come late, the time since the earliest of
them is judged again, what nobody was told of is told, and an alarm that they show to be over is lowered.
"""

import contextlib
import math
from collections.abc import Iterable, Iterator
from datetime import timedelta
from typing import NamedTuple

from agewatch.alarms.book import Book
from agewatch.alarms.late import Review, is_news
from agewatch.alarms.promises import Promise
from agewatch.alarms.settings import SILENT, Plan
from agewatch.alarms.silence import Silence
from agewatch.alarms.track import Change, Track
from agewatch.assets.model import Report
from agewatch.assets.rule import CLEARED, WARNING, Values
from agewatch.assets.timeline import Held
from agewatch.ledger.folding import state_of
from agewatch.ledger.replay import AnyModel, AssetFault, Progress, replay
from agewatch.store.blocks import find_asset
from agewatch.store.database import Store
from agewatch_drivers.times import SECOND_US, length_us

_NEXT_PIECE_US = 120 * SECOND_US
"""How long an alarm that rests on a late channel's held value waits for more of its backlog."""


class Moment(NamedTuple):
    """What one round of judging shares."""

    store: Store
    now_us: int
    recent_us: int
    """Readings before this are history."""
    listening_us: float
    """Since when readings have been able to come in; infinite while they cannot."""


class _Waiting(NamedTuple):
    from_us: int
    """The readings from this time on are to be judged again."""
    due_us: int
    """By the clock."""


class Watch:
    def __init__(
        self,
        name: str,
        model: AnyModel,
        plan: Plan,
        book: Book,
        expected: list[str],
        promise: Promise | None = None,
        time_us: int | None = None,
    ) -> None:
        """`plan` and `max_gap` are those of the nameplate that holds at `time_us`."""
        self._name = name
        self._model = model
        self._book = book
        era = model.at(time_us)
        self._gap_us: int = getattr(era.settings, "max_gap_us", 0)
        rules = plan.rules.values()
        self._passing = [Track(rule, book.level(name, rule.name), self._gap_us) for rule in rules if rule.passing]
        self._lasting = [Track(rule, book.level(name, rule.name)) for rule in rules if not rule.passing]
        self._aspects = era.aspects
        self._aspect_names = {rule.name: aspect.name for aspect in era.aspects for rule in aspect.alarm_rules()}
        """For each alarm of an aspect."""
        self._aspect_news: dict[str, tuple[bool, int]] = {}
        """For each aspect with readings: whether people are to hear of the latest, and their time."""
        delays = [d for t in self._passing for d in (t.rule.delay, t.rule.clear_delay) if d is not None]
        self._longest_delay_us = length_us(max(delays, default=timedelta()))
        self._glance_us = length_us(min(delays, default=timedelta())) // 4
        alarm = book.find(name, SILENT)
        self._reported = alarm.channels if alarm else ()
        delay_us = length_us(plan.silent_delay)
        self._silence = Silence(plan.sensors, self._gap_us, delay_us, expected, self._reported, promise, era.hold_us)
        self._hints: dict[str, str] = {}
        self.as_of_us = self._readings = self._lag_us = self._last_reading_us = 0
        self._notify = False
        self._waiting: _Waiting | None = None
        self._words: dict[str, Values] = {}
        self._doubts: Values = {}

    @property
    def expected(self) -> list[str]:
        return self._silence.expected

    def lacks(self, channel: str, hint: str) -> bool:
        """Take note that a source's messages lack a mapped channel. Return whether it was not awaited before."""
        self._hints[channel] = hint
        return self._silence.add_promise(channel)

    def update(
        self,
        moment: Moment,
        progress: Progress,
        report: Report,
        *,
        from_source: bool,
        notify: bool,
        earliest_us: int | None = None,
        latest_us: float = math.inf,
    ) -> None:
        """Judge a new result. `notify` says whether its readings came by a route that people are to hear of.

        `earliest_us` and `latest_us` are the times of the first and the last of them.
        """
        as_of_us, first = progress.as_of_us or 0, not self.as_of_us
        added, channels = progress.readings - self._readings, 0
        arrived_us = latest_us if from_source else -1
        if self._gap_us and (held := getattr(progress.state, "held", None)):
            span_us = as_of_us - (self.as_of_us or progress.since_us or 0)
            in_bulk = span_us > self._gap_us and added > len(held.channels)
            channels, newly = self._silence.hear(held, moment.now_us, from_source=from_source, in_bulk=in_bulk)
            for channel in newly:
                self._book.expect(self._name, channel)
            if earliest_us is not None and earliest_us < self.as_of_us:
                latest_us = min(latest_us, self._sent_until_us(held, earliest_us))
        recent = as_of_us >= moment.recent_us
        self._doubts = {"doubts": report.get("doubts")}
        self._notify = notify and recent
        if self._notify and self._passing:
            # A fault that the ledger has yet to meet must not keep the latest reading from being judged.
            with contextlib.suppress(AssetFault):
                self._judge_earlier(moment, as_of_us, added > channels, earliest_us, latest_us)
            self._see(as_of_us, report)
        elif first and recent and self._silence.expected:
            self._resume(moment.store, as_of_us, report)
        if as_of_us != self.as_of_us:
            self._lag_us = moment.now_us - as_of_us
        self.as_of_us, self._readings = as_of_us, progress.readings
        self._last_reading_us = progress.latest_us
        if progress.aspects:
            self._follow_aspects(moment, progress, notify, arrived_us)
        for track in self._lasting:
            aspect = self._aspect_names.get(track.rule.name)
            if aspect and aspect not in progress.aspects and not (track.level or track.reached):
                continue
            changes = track.see(moment.now_us, value := track.rule.value(report))
            if value is not None and (changes or track.level or track.reached):
                self._judge_lasting(track, changes, report, moment.now_us)

    def _follow_aspects(self, moment: Moment, progress: Progress, notify: bool, arrived_us: float) -> None:
        """Hear the aspects' new readings. `arrived_us` is the time of the latest reading that a source has sent."""
        for aspect in self._aspects:
            time_us = progress.aspects.get(aspect.name, (0,))[0]
            heard_us = self._aspect_news.get(aspect.name, (False, 0))[1]
            if time_us:
                self._aspect_news[aspect.name] = notify and time_us >= moment.recent_us, time_us
            if time_us == heard_us:
                continue
            # Any reading, even a laboratory's, shows that the asset is not forgotten.
            sign_of_life = Held(time_us, {aspect.name: (0.0, time_us, 0, 0.0)})
            self._silence.hear(sign_of_life, moment.now_us, from_source=False, in_bulk=False)
            if aspect.sensors:
                held, from_source = state_of(aspect, progress).held, arrived_us >= time_us
                for channel in self._silence.hear(held, moment.now_us, from_source=from_source, in_bulk=False)[1]:
                    self._book.expect(self._name, channel)

    def _news(self, rule: str) -> tuple[bool, int]:
        """Return whether people are to hear of the readings that a lasting alarm rests on, and their time."""
        return self._aspect_news.get(self._aspect_names.get(rule, ""), (self._notify, self._last_reading_us))

    def tick(self, moment: Moment) -> float:
        """Let time pass, and return when that next matters. A reading's time runs on from when it came."""
        due_us = self._silence.check(moment.now_us, moment.listening_us)
        if (silent := self._silence.silent) != self._reported:
            self._reported = silent
            message = f"No reading of {', '.join(silent)} within max_gap." if silent else "No sensor is silent."
            never = [channel for channel in silent if channel not in self._silence.expected]
            message = " ".join([message, *filter(None, map(self._hints.get, never))])
            level = WARNING if silent else CLEARED
            self._book.change(self._name, SILENT, level, message, len(silent), moment.now_us, channels=silent)
        if self._waiting and self._waiting.due_us <= moment.now_us:
            with contextlib.suppress(AssetFault), moment.store.reading():
                self._look_back(moment, self._waiting.from_us, self.as_of_us)
        if self._waiting:
            due_us = min(due_us, self._waiting.due_us)
        for tracks, lag_us in ((self._passing, self._lag_us), (self._lasting, 0)):
            for track in tracks:
                if track.reached != track.level:
                    self._record(track, track.advance(moment.now_us - lag_us))
                    due_us = min(due_us, (track.due_us() or math.inf) + lag_us)
        return due_us

    def _sent_until_us(self, held: Held, earliest_us: int) -> float:
        """Return how far every channel has come whose latest reading is at or after a time."""
        latest_us = (
            max(expiry_us - self._model.hold_us(channel), vouched_us)
            for channel, (_, expiry_us, vouched_us, _) in held.channels.items()
        )
        return min((time_us for time_us in latest_us if time_us >= earliest_us), default=math.inf)

    def _judge_earlier(
        self, moment: Moment, as_of_us: int, many: bool, earliest_us: int | None, sent_until_us: float
    ) -> None:
        """Judge the new readings before the latest."""
        judged_us = self.as_of_us
        if not judged_us:
            judged_us = self._take_up(moment, as_of_us, earliest_us)
        elif earliest_us is not None and earliest_us < judged_us - self._glance_us:
            self._look_back(moment, earliest_us, judged_us, sent_until_us)
        if many and as_of_us - judged_us > self._glance_us:
            for time_us, row in self._rows(moment.store, max(judged_us + 1, moment.recent_us), as_of_us):
                self._see(time_us, row)

    def _take_up(self, moment: Moment, as_of_us: int, earliest_us: int | None) -> int:
        """After a start or a change of nameplate, go on from what the book has. Return up to when that is judged."""
        from_us = moment.recent_us if earliest_us is None else min(earliest_us, as_of_us)
        alarms = (self._book.find(self._name, track.rule.name) for track in self._passing)
        told_us = min(max((alarm.latest.time_us for alarm in alarms if alarm), default=0), as_of_us)
        if told_us >= from_us:
            self._look_back(moment, from_us, told_us)
            return told_us
        if earliest_us is not None:
            self._note(self._rows(moment.store, from_us - 1 - self._longest_delay_us, from_us))
        return from_us - 1

    def _note(self, rows: Iterable[tuple[int, Values]]) -> None:
        for time_us, row in rows:
            for track in self._passing:
                track.note(time_us, track.rule.value(row))

    def _see(self, time_us: int, values: Values) -> None:
        for track in self._passing:
            if changes := track.see(time_us, track.rule.value(values)):
                self._record(track, changes)

    def _look_back(self, moment: Moment, from_us: int, to_us: int, sent_until_us: float = math.inf) -> None:
        """Judge the readings of a span that was judged before, as if they had come in order.

        After `sent_until_us`, a late channel's value is only held, and the next piece of its backlog may take that
        back. An alarm that would rise there waits a little.
        """
        waiting, self._waiting = self._waiting, None
        from_us = max(min(from_us, waiting.from_us if waiting else from_us), moment.recent_us)
        due_us = waiting.due_us if waiting else moment.now_us + _NEXT_PIECE_US
        reviews = [Review(track, self._gap_us) for track in self._passing]
        for time_us, row in self._rows(moment.store, from_us - self._longest_delay_us, to_us + 1):
            for review in reviews:
                review.see(time_us, review.track.rule.value(row))
        for index, review in enumerate(reviews):
            if moment.now_us < due_us and review.can_wait(from_us, sent_until_us):
                self._waiting = _Waiting(from_us, due_us)
            elif review.samples:
                self._tell_late(moment, review, from_us)
                self._passing[index] = review.track

    def _tell_late(self, moment: Moment, review: Review, from_us: int) -> None:
        """Raise and put back each excursion that has passed untold, and bring the alarm to where it should stand."""
        track, name, last_change = review.track, review.track.rule.name, review.conclude()
        for excursion in review.passed(from_us):
            if is_news(self._book, moment.store, self._name, name, excursion, moment.recent_us):
                self._book.change(self._name, name, excursion.level, *review.described(excursion), excursion.start_us)
                self._record(track, list(review.falls(excursion)))
        if self._book.level(self._name, name) != track.level:
            self._record(track, last_change)

    def _resume(self, store: Store, as_of_us: int, report: Report) -> None:
        """Take up the delays that were running when the daemon stopped."""
        values = [(track, track.rule.value(report)) for track in self._passing]
        if any(value is not None and track.rule.level(value, track.level) != track.level for track, value in values):
            with contextlib.suppress(AssetFault):
                self._note(self._rows(store, as_of_us - self._longest_delay_us, as_of_us))
            self._note([(as_of_us, report)])

    def _judge_lasting(self, track: Track, changes: list[Change], report: Report, now_us: int) -> None:
        rule = track.rule
        if callable(rule.wording):
            self._words[rule.name] = report
        self._record(track, changes)
        if track.level and track.level == track.reached and (alarm := self._book.find(self._name, rule.name)):
            untold = self._news(rule.name)[0] and alarm.told != alarm.latest
            if untold or (callable(rule.wording) and rule.wording(report) != alarm.latest.message):
                self._record(track, [Change(now_us, track.level, track.value)])

    def _record(self, track: Track, changes: list[Change]) -> None:
        rule = track.rule
        for time_us, level, value in changes:
            values = self._words.get(rule.name, self._doubts)
            change = self._name, rule.name, level, rule.message(level, value, values), value, time_us
            notify, readings_us = (True, None) if rule.passing else self._news(rule.name)
            self._book.change(*change, notify=notify, channels=rule.parts(values), readings_us=readings_us)

    def _rows(self, store: Store, start_us: int, stop_us: int) -> Iterator[tuple[int, Values]]:
        """Yield the rows of a span as a report would have them: with the inputs in force, and None for no value."""
        asset = find_asset(store, self._name)
        assert asset is not None
        inputs: dict[str, tuple[int, object]] = {}
        holds_us = {channel: self._model.hold_us(channel) for channel in self._model.channels}
        for step in replay(store, asset, self._model, start_us - self._gap_us):
            for rows in (rows for rows in step.rows if not rows.tags):
                part = rows.between(start_us - self._gap_us, stop_us)
                columns = [column.tolist() for column in part.fields.values()]
                for time_us, *cells in zip(part.times.tolist(), *columns, strict=True):
                    row = _Row((key, cell) for key, cell in zip(part.fields, cells, strict=True) if cell == cell)
                    inputs |= {key: (time_us + holds_us[key], row[key]) for key in row.keys() & holds_us.keys()}
                    if time_us >= start_us:
                        row |= {key: cell for key, (until_us, cell) in inputs.items() if time_us < until_us}
                        yield time_us, row
            if step.stop_us and step.stop_us >= stop_us:
                return


class _Row(dict[str, object]):
    def __missing__(self, key: str) -> None:
        return None

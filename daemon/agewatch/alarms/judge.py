"""The site's alarms, judged after each turn of the ledger and on its thread."""

import contextlib
import math
import shutil
from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import Any

import msgspec

from agewatch.alarms import own
from agewatch.alarms.book import Book
from agewatch.alarms.promises import promises
from agewatch.alarms.revision import WITHDRAWN, level_left
from agewatch.alarms.settings import SILENT, Plan, Plans
from agewatch.alarms.track import Track
from agewatch.alarms.watch import Moment, Watch
from agewatch.assets.rule import CLEARED, Values
from agewatch.ledger.faults import Faults, crashed
from agewatch.ledger.filing import Arrivals
from agewatch.ledger.replay import decode_progress
from agewatch.store import alarms
from agewatch.store.database import Store
from agewatch.store.results import Result, results_of
from agewatch_drivers.times import length_us

_PART = "alarms"
_ENDED = "The fault has ended: {}."


class Judge:
    def __init__(
        self, store: Store, plans: Plans, book: Book, arrived: dict[str, int], faults: Faults | None = None
    ) -> None:
        """`arrived` and `faults` are the ledger's. The first tells readings from sources apart from imported ones."""
        self._store = store
        self._plans = plans
        self._book = book
        self._recent_us = length_us(plans.settings.recent)
        self._watches: dict[str, Watch] = {}
        self._own: dict[tuple[str, str | None], Track] = {}
        self._arrived = arrived
        self._faults = faults or Faults()
        self._due: dict[str, float] = {}
        self._next_us = self._listening_us = math.inf
        self._started = False
        self._promises = promises(plans.site)
        self._expected = defaultdict[str, list[str]](list)
        with store.reading():
            for asset, channel in alarms.sensors(store):
                self._expected[asset].append(channel)

    def turn(self, changed: Collection[str], health: Mapping[str, Any], now_us: int) -> None:
        """Judge the assets that have new results, those whose time has come, and the daemon's health."""
        site = self._plans.site
        health = {**health, "disk": {"free_mb": None}}
        # A disk that has gone away is for the store's alarm to report.
        with contextlib.suppress(OSError):
            health["disk"]["free_mb"] = shutil.disk_usage(site.daemon.data_dir).free / 1e6
        if self._book.problem:
            health["store"] = {"name": "store", "connected": False, "problem": self._book.problem}
        self._book.follow_marks(self._store)
        self._judge_own(health, now_us)
        self._follow_sources(health, now_us)
        if not self._started:
            self._started, changed = True, site.assets
            self._retire(now_us)
            self._watch_assets_without_results(now_us)
        moment = Moment(self._store, now_us, now_us - self._recent_us, self._listening_us)
        if changed:
            with self._store.reading():
                for result in results_of(self._store, changed):
                    # A fault in one kind's rules must not silence the others.
                    with self._faults.contain(_PART, result.asset):
                        self._judge(result, moment)
        self._follow_lacking(health, now_us)
        if now_us >= self._next_us:
            for name in [name for name, due_us in self._due.items() if due_us <= now_us]:
                self._due[name] = math.inf
                try:
                    self._due[name] = self._watches[name].tick(moment)
                except Exception as error:
                    self._faults.report(crashed(_PART, name, error), error)
            self._next_us = min(self._due.values(), default=math.inf)
        self._book.save(self._store)

    def _judge(self, result: Result, moment: Moment) -> None:
        name = result.asset
        model = self._plans.site.assets[name]
        if result.fingerprint != model.fingerprint:
            return
        progress = decode_progress(model, result.head)
        as_of_us = progress.as_of_us or 0
        if result.dirty_from_us is not None and result.dirty_from_us < (as_of_us or progress.latest_us):
            return
        arrived_us = self._arrived.get(name, -1)
        earliest_us = self._arrived.earliest_us.get(name) if isinstance(self._arrived, Arrivals) else None
        if result.dirty_from_us is None:
            self._arrived.pop(name, None)
        watch, report = self._watches.get(name), msgspec.json.decode(result.report)
        up_to_date = result.dirty_from_us is None or result.dirty_from_us > as_of_us
        revised = name in self._book.marks.revised and up_to_date
        new_era = bool(model.eras) and (not watch or model.at(watch.as_of_us) is not model.at(as_of_us))
        if revised or new_era:
            self._lower_unfounded(name, self._plans.of(name, progress.as_of_us), report, moment.now_us)
        if revised:
            self._book.marks.revised.remove(name)
        # Results go back in time when readings turn out to be dated ahead, and what was learned from those is void.
        if not watch or as_of_us < watch.as_of_us or revised or new_era:
            watch = self._new_watch(name, progress.as_of_us)
        from_source = arrived_us >= as_of_us or arrived_us >= moment.recent_us
        watch.update(
            moment,
            progress,
            report,
            from_source=from_source,
            # An entry of the logbook is no import: the readings that it leaves have been judged before.
            notify=from_source or (self._plans.settings.notify_imports and not revised),
            earliest_us=earliest_us if from_source else None,
            latest_us=arrived_us if from_source else math.inf,
        )
        due_us = self._due[name] = watch.tick(moment)
        self._next_us = min(self._next_us, due_us)

    def _lower_unfounded(self, name: str, plan: Plan, report: Values, now_us: int) -> None:
        for rule in plan.rules.values():
            if (alarm := self._book.find(name, rule.name)) and alarm.latest.level:
                level = level_left(self._store, self._plans.site.assets[name], rule, alarm, report)
                if level < alarm.latest.level:
                    value = rule.value(report)
                    message = rule.message(level, value, report) if level and value is not None else WITHDRAWN
                    time_us = alarm.latest.time_us if level and rule.passing else now_us
                    self._book.change(
                        name, rule.name, level, message, value, time_us, notify=False, readings_us=alarm.readings_us
                    )

    def _new_watch(self, name: str, time_us: int | None) -> Watch:
        expected = self._watches[name].expected if name in self._watches else self._expected.pop(name, [])
        model, plan = self._plans.site.assets[name], self._plans.of(name, time_us)
        self._watches[name] = Watch(name, model, plan, self._book, expected, self._promises.get(name), time_us)
        return self._watches[name]

    def _watch_assets_without_results(self, now_us: int) -> None:
        """Watch those that should deliver, and those whose alarm must end because they no longer should."""
        assets = self._plans.site.assets
        with self._store.reading():
            with_results = {result.asset for result in results_of(self._store, assets)}
        for name in assets.keys() - with_results:
            if name in self._promises or self._book.level(name, SILENT):
                with self._faults.contain(_PART, name):
                    self._new_watch(name, now_us)
                    self._due[name] = self._next_us = now_us

    def _follow_lacking(self, health: Mapping[str, Any], now_us: int) -> None:
        for source in health["sources"]:
            for entry in source.get("lacking", ()):
                watch = self._watches.get(entry["asset"])
                if watch and watch.lacks(entry["channel"], entry["hint"]):
                    self._due[entry["asset"]] = self._next_us = now_us

    def _follow_sources(self, health: Mapping[str, Any], now_us: int) -> None:
        """While nothing can come in, the alarm for that is enough, and no sensor is blamed."""
        if not (health["store"]["connected"] and any(source["connected"] for source in health["sources"])):
            self._listening_us = math.inf
        elif self._listening_us == math.inf:
            self._listening_us = self._next_us = now_us
            self._due = dict.fromkeys(self._due, now_us)

    def _judge_own(self, health: Mapping[str, Any], now_us: int) -> None:
        subjects = list(own.subjects(health))
        for name, source in {key for key in self._own if key[0] == own.FAULT.name} - {one[:2] for one in subjects}:
            del self._own[name, source]
            self._book.change(None, name, CLEARED, _ENDED.format(source), 0, now_us, source=source)
        for name, source, values in subjects:
            if rule := self._plans.own.get(name):
                if not (track := self._own.get((name, source))):
                    track = self._own[name, source] = Track(rule, self._book.level(None, name, source))
                # Only what is so now is told: the words for an outage that has just ended are gone.
                if (value := rule.value(values)) is not None:
                    track.note(now_us, value)
                    for time_us, level, _ in track.advance(now_us):
                        message = rule.message(level, value, values)
                        self._book.change(None, name, level, message, value, time_us, source=source)

    def _retire(self, now_us: int) -> None:
        """Clear the alarms that the site file no longer has, and those of faults that a restart has ended."""
        for alarm in list(self._book.alarms.values()):
            last = alarm.latest
            kept = self._plans.has(last.asset, last.name) if last.asset else (last.name, last.source) in self._own
            if last.level and not kept:
                ended = last.name == own.FAULT.name and last.name in self._plans.own
                message = _ENDED.format(last.source) if ended else "The alarm is no longer in the site file."
                self._book.change(last.asset, last.name, CLEARED, message, None, now_us, source=last.source)

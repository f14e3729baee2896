"""Alarms in the daemon and in the status."""

import asyncio
from collections import deque
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import msgspec

from agewatch.alarms import notifying, own
from agewatch.alarms.book import WEBHOOK_MEMO, Book, alarm_id, described
from agewatch.alarms.feed import AlarmFeed
from agewatch.alarms.judge import Judge
from agewatch.alarms.marks import Marks
from agewatch.alarms.revision import WITHDRAWN, as_of_us, level_left
from agewatch.alarms.settings import AlarmSettings, Plans
from agewatch.assets.display import Table, spell_second, spell_words
from agewatch.assets.model import known
from agewatch.assets.rule import CLEARED, LEVELS, Rule
from agewatch.extension import Extension, Host
from agewatch.ledger import faults
from agewatch.ledger.keeper import Ledger, Turn
from agewatch.outputs.mqtt import RetainedTopics
from agewatch.outputs.targets import Target
from agewatch.outputs.webhook import Webhook
from agewatch.site.model import Site
from agewatch.store import alarms
from agewatch.store.alarms import KEPT_EVENTS, Alarm, Event
from agewatch.store.database import Store
from agewatch_drivers.times import now_us

Shown = tuple[Event, dict[str, Any]]
"""An alarm's latest message for MQTT, and its marks."""


class LiveAlarms(Extension):
    settings_type = AlarmSettings

    def __init__(self, settings: AlarmSettings, site: Site) -> None:
        super().__init__(settings, site)
        self.plans = Plans(settings, site)
        self.topics = RetainedTopics(self.plans.mqtt(), site.daemon.site)
        """The daemon's retained MQTT topics, which others may add to."""
        self._webhook = Webhook(settings.webhook) if settings.webhook else None
        self._book: Book | None = None

    def add_to_status(self, store: Store, status: dict[str, Any]) -> None:
        stored = dict(self._book.alarms) if self._book else alarms.load(store)
        found = {key: _listed(alarm) for key, alarm in stored.items() if alarm.latest.level and self._has(alarm.latest)}
        # With no daemon to judge them, the assets' conditions are judged here, as it would.
        judging = not status["daemon"]["running"]
        marks = Marks(store) if found else None
        for asset in status["assets"] if judging else {entry["asset"] for entry in found.values()} - {None}:
            try:
                if judging and marks and (asset in marks.revised or self.site.assets[asset].eras):
                    found |= dict(self._lowered(store, asset, status["assets"][asset], stored))
                found |= dict(self._brought_up_to_date(asset, status["assets"][asset], found, judging))
            except Exception as error:
                faults.add_to_status(status, faults.crashed("alarms", asset, error))
        if own.FAULT.name in self.plans.own:
            found = _with_faults(found, status["faults"])
        active = [entry for entry in found.values() if entry["level"] != LEVELS[CLEARED]]
        if active:
            marks = marks or Marks(store)
            for entry in active:
                key, level, about = entry["id"], LEVELS.index(entry["level"]), entry.get("parts", ())
                entry |= marks.described(key, stored.get(key), level, now_us(), entry["message"], about)
        status["alarms"] = sorted(
            active, key=lambda entry: (-LEVELS.index(entry["level"]), entry["since"], entry["id"])
        )
        status["notify"] = notifying.described(store, self.settings.notify)

    def _has(self, event: Event) -> bool:
        return self.plans.has(event.asset, event.name) if event.asset else event.name in self.plans.own

    def _rules(self, asset: str, report: dict[str, Any]) -> Iterable[Rule]:
        if report["readings"] is None:
            return ()
        return self.plans.of(asset, as_of_us(report) if self.site.assets[asset].eras else None).rules.values()

    def _lowered(
        self, store: Store, asset: str, report: dict[str, Any], stored: dict[str, Alarm]
    ) -> Iterator[tuple[str, dict[str, Any]]]:
        for rule in self._rules(asset, report) if report["up_to_date"] else ():
            if (alarm := stored.get(key := alarm_id(asset, rule.name))) and alarm.latest.level:
                level = level_left(store, self.site.assets[asset], rule, alarm, report)
                if level < alarm.latest.level:
                    yield key, _listed(alarm) | {"level": LEVELS[level], "message": WITHDRAWN, "notified": False}

    def _brought_up_to_date(
        self, asset: str, report: dict[str, Any], found: dict[str, dict[str, Any]], judging: bool
    ) -> Iterator[tuple[str, dict[str, Any]]]:
        for rule in self._rules(asset, report):
            entry = found.get(key := alarm_id(asset, rule.name))
            if (value := rule.value(report)) is None:
                continue
            level = LEVELS.index(entry["level"]) if entry else CLEARED
            if judging and not rule.passing and (judged := rule.level(value, level)) != level:
                level = judged
                entry = _listed(Alarm(Event(0, asset, rule.name, None, level, "", None, 0)))
                aspect = self.site.assets[asset].aspect_with_alarm(rule.name)
                entry["since"] = ((aspect and report[aspect.name]) or report)["as_of"] or entry["since"]
            if entry:
                about = {"parts": list(parts)} if (parts := rule.parts(report)) else {}
                yield key, entry | {"message": rule.message(level, value, report), "value": known(value)} | about

    def tables(self, status: dict[str, Any]) -> list[Table]:
        failing = [[target["name"], target["problem"]] for target in status.get("notify", ()) if target["problem"]]
        tables = [alarms_table(status["alarms"]), Table("Failing notifications", ["Target", "Problem"], failing)]
        return [table for table in tables if table.rows]

    def feed(self, runtime: Host) -> AlarmFeed:
        return AlarmFeed(runtime.ledger.store, self.site.daemon.site)

    async def run(self, runtime: Host) -> None:
        changed: set[str] = set()
        turned, news, shown = asyncio.Event(), deque[Event](), deque[Shown]()

        def listen(turn: Turn) -> None:
            changed.update(turn.changed)
            turned.set()

        runtime.listeners.append(listen)
        try:
            book, judge, unsent = await runtime.work(partial(self._open, news, shown, runtime.ledger))
            targets = await runtime.work(partial(notifying.open_targets, runtime, book, self.settings.notify))
            self._book = book
            self._retain(shown)
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self.topics.run())
                if self._webhook:
                    self._webhook.queue.clear()
                    for event in unsent:
                        self._post(runtime, book, event)
                    tasks.create_task(self._webhook.run())
                for target in targets:
                    tasks.create_task(target.run())
                while True:
                    turned.clear()
                    names, health = list(changed), runtime.health() | self._outputs_health(targets)
                    changed.clear()
                    await runtime.work(partial(_turn, judge, names, health))
                    self._retain(shown)
                    while news:
                        self._post(runtime, book, event := news.popleft())
                        for target in targets:
                            target.post(event.number, notifying.message(self.site.daemon.site, event))
                    await turned.wait()
        finally:
            runtime.listeners.remove(listen)

    def _open(
        self, news: deque[Event], shown: deque[Shown], ledger: Ledger, store: Store
    ) -> tuple[Book, Judge, list[Event]]:
        book = Book(
            store,
            news.append,
            webhook=self._webhook is not None,
            targets=bool(self.settings.notify),
            show=lambda event, marks: shown.append((event, marks)),
        )
        for key in book.alarms:
            book.show(key)
        with store.reading():
            unsent = alarms.events_after(store, WEBHOOK_MEMO, KEPT_EVENTS, for_webhook=True)
        return book, Judge(store, self.plans, book, ledger.arrived, ledger.faults), unsent

    def _outputs_health(self, targets: list[Target]) -> dict[str, Any]:
        return {
            "webhook": vars(self._webhook.health).copy() if self._webhook else None,
            "notify": [vars(target.health).copy() for target in targets],
        }

    def _retain(self, shown: deque[Shown]) -> None:
        while shown:
            event, marks = shown.popleft()
            self.topics.put(f"alarms/{alarm_id(event.asset, event.name, event.source)}", self._payload(event, **marks))

    def _post(self, runtime: Host, book: Book, event: Event) -> None:
        def mark_sent(store: Store) -> None:
            book.mark_sent(event)
            book.save(store)

        if self._webhook:
            self._webhook.post(self._payload(event), partial(runtime.work, mark_sent))

    def _payload(self, event: Event, **marks: object) -> bytes:
        site = self.site.daemon.site
        text = f"{LEVELS[event.level].capitalize()}: {site}, {event.asset or 'agewatch'}: {event.message}"
        return msgspec.json.encode({"site": site, "event": event.number, **described(event), "text": text, **marks})


def alarms_table(active: list[dict[str, Any]], *, with_ids: bool = False) -> Table:
    rows = [
        [
            alarm["level"],
            alarm["asset"] or "daemon",
            alarm["id"] if with_ids else spell_words(alarm["name"]),
            spell_second(alarm["since"]),
            " ".join([alarm["message"], *_marks_in_words(alarm)]),
        ]
        for alarm in active
    ]
    return Table("Alarms", ["Level", "Asset", "Id" if with_ids else "Alarm", "Since (UTC)", "Message"], rows)


def _marks_in_words(alarm: dict[str, Any]) -> Iterator[str]:
    if alarm["acknowledged"]:
        yield f"[Acknowledged by {alarm['acknowledged_by']}]"
    if until := alarm["shelved_until"]:
        yield f"[Shelved until {spell_second(until)} UTC by {alarm['shelved_by']}: {alarm['shelved_reason']}]"


def _turn(judge: Judge, changed: list[str], health: dict[str, Any], _store: Store) -> None:
    judge.turn(changed, health, now_us())


def _with_faults(alarms: dict[str, dict[str, Any]], present: list[dict[str, Any]]) -> dict[str, dict[str, Any]]:
    """Return the alarms with one for each fault that there is now. The judge may not be running, or be the fault."""
    found = {key: entry for key, entry in alarms.items() if entry["asset"] or entry["name"] != own.FAULT.name}
    for fault in present:
        level = LEVELS.index(fault["level"])
        unjudged = _listed(Alarm(Event(0, None, own.FAULT.name, fault["id"], level, "", level, 0)))
        entry = alarms.get(unjudged["id"], unjudged | {"since": fault["since"]})
        found[entry["id"]] = entry | {"level": fault["level"], "message": fault["message"]}
    return found


def _listed(alarm: Alarm) -> dict[str, Any]:
    return described(alarm.latest) | {"notified": alarm.told == alarm.latest and not alarm.withheld}

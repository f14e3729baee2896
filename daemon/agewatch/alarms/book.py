"""The alarms as they stand. Memory comes first and the store follows, so that a full disk can still be reported."""

from collections import deque
from collections.abc import Callable
from typing import Any

import structlog
from msgspec.structs import replace

from agewatch.alarms.marks import Marks, Rises, rises
from agewatch.assets.model import known
from agewatch.assets.rule import CLEARED, LEVELS
from agewatch.outputs.mqtt import topic_level
from agewatch.store import alarms
from agewatch.store.alarms import FOR_TARGETS, FOR_WEBHOOK, KEPT_EVENTS, Alarm, Event
from agewatch.store.database import Store, StoreUnavailableError
from agewatch_drivers.times import now_us, to_iso

log = structlog.get_logger()

WEBHOOK_MEMO = "alarms.webhook"


def alarm_id(asset: str | None, name: str, source: str | None = None) -> str:
    """Return `<asset>/<name>`, or `$daemon/<name>[/<source>]`. It is safe as part of a topic."""
    return f"{topic_level(asset) if asset else '$daemon'}/{name}" + (f"/{topic_level(source)}" if source else "")


def described(event: Event) -> dict[str, Any]:
    return {
        "id": alarm_id(event.asset, event.name, event.source),
        "asset": event.asset,
        "name": event.name,
        "level": LEVELS[event.level],
        "message": event.message,
        "value": event.value,
        "since": to_iso(event.time_us),
    }


class Book:
    """Used on the ledger's thread. Others may only read `alarms`."""

    def __init__(
        self,
        store: Store,
        tell: Callable[[Event], None],
        *,
        webhook: bool,
        targets: bool = False,
        show: Callable[[Event, dict[str, Any]], None] = lambda _event, _marks: None,
    ) -> None:
        """`tell` gets what people are to hear. `show` gets that and what a shelf withholds, with the alarm's marks."""
        with store.reading():
            self.alarms = alarms.load(store)
            self.marks = Marks(store)
        self.problem: str | None = None
        """Why the last changes could not be saved."""
        self._tell = tell
        self._show = show
        self._audience = FOR_WEBHOOK * webhook | FOR_TARGETS * targets
        self._marks_due_us = 0.0
        self.last_number = max((alarm.latest.number for alarm in self.alarms.values()), default=0)
        self._changed: set[str] = set()
        self._events = deque[tuple[Event, int]](maxlen=KEPT_EVENTS)
        self._sensors: list[tuple[str, str]] = []
        self._memos: dict[str, bytes] = {}

    def find(self, asset: str | None, name: str, source: str | None = None) -> Alarm | None:
        return self.alarms.get(alarm_id(asset, name, source))

    def level(self, asset: str | None, name: str, source: str | None = None) -> int:
        return alarm.latest.level if (alarm := self.find(asset, name, source)) else CLEARED

    def change(
        self,
        asset: str | None,
        name: str,
        level: int,
        message: str,
        value: float | None,
        time_us: int,
        *,
        notify: bool = True,
        source: str | None = None,
        channels: tuple[str, ...] = (),
        readings_us: int | None = None,
    ) -> None:
        """Record an event. Without `notify`, people hear of it only if it takes back something they were told."""
        key = alarm_id(asset, name, source)
        before = self.alarms.get(key)
        told = before.told if before else None
        # InfluxDB keeps one point for each time, and finds the present state by the latest.
        time_us = max(time_us, before.latest.time_us + 1) if before else time_us
        # Taken from the clock, a number is not used again even if the store loses the event.
        self.last_number = max(self.last_number + 1, now_us())
        event = Event(self.last_number, asset, name, source, level, message, value and known(value), time_us)
        risen = rises(before, level, message, channels)
        _, shelved = shelf = self._shelf(key, risen)
        tell = level < (told.level if told else CLEARED) or (notify and level != CLEARED)
        withheld = before is not None and before.withheld
        if before and shelf != before.shelf and not shelved:
            tell = tell or level != CLEARED or withheld
        told, withheld = (event, shelved) if tell else (told, withheld)
        self.alarms[key] = Alarm(event, told, channels, risen, readings_us, shelf, withheld)
        self._changed.add(key)
        self._events.append((event, self._audience if tell and not shelved else 0))
        self.show(key)
        if tell and not shelved:
            self._tell(event)
            (log.warning if level else log.info)("alarm", id=key, state=LEVELS[level], message=message)

    def show(self, key: str) -> None:
        alarm = self.alarms[key]
        if alarm.told:
            self._show(alarm.told, self.marks.described(key, alarm, alarm.latest.level, now_us()))

    def follow_marks(self, store: Store) -> None:
        """Take up new entries of the logbook, and tell again of each alarm whose shelf has ended."""
        present_us = now_us()
        if not self.marks.refresh(store) and present_us < self._marks_due_us:
            return
        self._marks_due_us = self.marks.next_end_us(present_us)
        for key in sorted(self.marks.alarm_ids & self.alarms.keys()):
            alarm, last = self.alarms[key], self.alarms[key].latest
            _, shelved = shelf = self._shelf(key, rises(alarm, last.level))
            if shelf != alarm.shelf and not shelved and (last.level or alarm.withheld):
                again = last.asset, last.name, last.level, last.message, last.value, last.time_us
                self.change(*again, source=last.source, channels=alarm.channels, readings_us=alarm.readings_us)
            elif shelf != alarm.shelf:
                self.alarms[key] = replace(alarm, shelf=shelf)
                self._changed.add(key)
            self.show(key)

    def _shelf(self, key: str, risen: Rises) -> tuple[int, bool]:
        return self.marks.last_shelving.get(key, 0), self.marks.shelf(key, risen, now_us()) is not None

    def history(self, store: Store, asset: str, name: str, since_us: int) -> list[Event]:
        """Return an alarm's events that were recorded since a time, oldest first."""
        events = alarms.events_since(store, since_us) + [event for event, _ in self._events]
        return [event for event in events if (event.asset, event.name) == (asset, name)]

    def expect(self, asset: str, channel: str) -> None:
        self._sensors.append((asset, channel))

    def mark_sent(self, event: Event) -> None:
        self.remember(WEBHOOK_MEMO, b"%d" % event.number)

    def remember(self, memo: str, value: bytes) -> None:
        self._memos[memo] = value

    def recall(self, store: Store, memo: str) -> bytes | None:
        return self._memos.get(memo) or store.recall(memo)

    def save(self, store: Store) -> None:
        """Write what has changed, if anything. What cannot be written is kept for the next call."""
        if not (self._changed or self._sensors or self._memos):
            return
        try:
            with store.writing():
                for key in self._changed:
                    alarms.save(store, key, self.alarms[key])
                alarms.add_events(store, self._events)
                alarms.add_sensors(store, self._sensors)
                for memo, value in self._memos.items():
                    store.remember(memo, value)
        except StoreUnavailableError as error:
            self.problem = str(error)
        else:
            self._changed, self._sensors, self._memos, self.problem = set(), [], {}, None
            self._events.clear()

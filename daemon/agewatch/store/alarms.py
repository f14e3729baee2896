"""Alarms, their history, and the sensors that are expected to report. Call these within a transaction."""

from collections.abc import Iterable

import msgspec

from agewatch.store.codec import checked, with_checksum
from agewatch.store.database import Store

KEPT_EVENTS = 50_000


class Event(msgspec.Struct, frozen=True, array_like=True):
    """One change of one alarm."""

    number: int
    """Rises with each event, and is never used twice."""
    asset: str | None
    name: str
    source: str | None
    level: int
    message: str
    value: float | None
    time_us: int


class Alarm(msgspec.Struct, frozen=True, array_like=True):
    latest: Event
    told: Event | None = None
    """The last event that people were notified of."""
    channels: tuple[str, ...] = ()
    """Those that it is about."""


_encode = msgspec.msgpack.Encoder().encode
_decode_event = msgspec.msgpack.Decoder(Event).decode
_decode_alarm = msgspec.msgpack.Decoder(Alarm).decode


def load(store: Store) -> dict[str, Alarm]:
    return {key: _decode_alarm(checked(data)) for key, data in store.sql.execute("SELECT id, data FROM alarms")}


def save(store: Store, key: str, alarm: Alarm) -> None:
    store.sql.execute("INSERT OR REPLACE INTO alarms VALUES (?, ?)", (key, with_checksum(_encode(alarm))))


def add_events(store: Store, events: Iterable[tuple[Event, bool]]) -> None:
    """Add events, each with whether the webhook is to get it, and drop the oldest beyond `KEPT_EVENTS`."""
    rows = [(event.number, for_webhook, with_checksum(_encode(event))) for event, for_webhook in events]
    if rows:
        store.sql.executemany("INSERT INTO alarm_events VALUES (?, ?, ?)", rows)
        store.sql.execute(
            """DELETE FROM alarm_events
               WHERE number <= (SELECT number FROM alarm_events ORDER BY number DESC LIMIT 1 OFFSET ?)""",
            (KEPT_EVENTS,),
        )


def events_after(store: Store, memo: str, limit: int, *, for_webhook: bool = False) -> list[Event]:
    """Return the events after the one whose number a memo holds."""
    rows = store.sql.execute(
        "SELECT data FROM alarm_events WHERE number > ? AND for_webhook >= ? ORDER BY number LIMIT ?",
        (int(store.recall(memo) or 0), for_webhook, limit),
    )
    return [_decode_event(checked(data)) for (data,) in rows]


def sensors(store: Store) -> list[tuple[str, str]]:
    return store.sql.execute("SELECT asset, channel FROM sensors").fetchall()


def add_sensors(store: Store, pairs: Iterable[tuple[str, str]]) -> None:
    store.sql.executemany("INSERT OR IGNORE INTO sensors VALUES (?, ?)", pairs)

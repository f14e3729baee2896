"""Alarms, their history, and the sensors that are expected to report. Call these within a transaction.

Damaged records are passed over.
"""

from collections.abc import Iterable

import msgspec

from agewatch.store import damage
from agewatch.store.checksums import SOUND
from agewatch.store.codec import checked, with_checksum
from agewatch.store.database import Store

KEPT_EVENTS = 50_000
SILENT = "silent"

FOR_WEBHOOK, FOR_TARGETS = 1, 2
"""An event's audience, as the bits of the column `for_webhook`."""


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
    rises: tuple[int, int] = (0, 0)
    """By how many levels it has ever risen, and how often to critical."""
    readings_us: int | None = None
    """For a condition, the time of the latest reading that it was judged on."""
    shelf: tuple[int, bool] = (0, False)
    """When this was last looked at: the latest entry that had shelved it, and whether it was still shelved."""
    withheld: bool = False
    """Whether `told` went to MQTT alone, since the alarm was shelved."""


_encode = msgspec.msgpack.Encoder().encode
_decode_event = msgspec.msgpack.Decoder(Event).decode
_decode_alarm = msgspec.msgpack.Decoder(Alarm).decode


def load(store: Store) -> dict[str, Alarm]:
    rows = store.sql.execute(f"SELECT id, data FROM alarms WHERE {SOUND['alarms']}").fetchall()
    return {key: _decode_alarm(checked(data)) for key, data in rows}


def save(store: Store, key: str, alarm: Alarm) -> None:
    store.sql.execute("INSERT OR REPLACE INTO alarms (id, data) VALUES (?, ?)", (key, with_checksum(_encode(alarm))))


def add_events(store: Store, events: Iterable[tuple[Event, int]]) -> None:
    """Add events, each with its audience, and drop the oldest beyond `KEPT_EVENTS`."""
    rows = [(event.number, audience, with_checksum(_encode(event))) for event, audience in events]
    if rows:
        store.sql.executemany("INSERT OR REPLACE INTO alarm_events (number, for_webhook, data) VALUES (?, ?, ?)", rows)
        store.sql.execute(
            """DELETE FROM alarm_events
               WHERE number <= (SELECT number FROM alarm_events ORDER BY number DESC LIMIT 1 OFFSET ?)""",
            (KEPT_EVENTS,),
        )


def events_after(store: Store, memo: str, limit: int, *, for_webhook: bool = False) -> list[Event]:
    """Return the events after the one whose number a memo holds."""
    return events_since(store, int(store.recall(memo) or 0) + 1, limit, for_webhook=for_webhook)


def events_since(
    store: Store, number: int, limit: int = KEPT_EVENTS, *, for_webhook: bool = False, audience: int = 0
) -> list[Event]:
    """Return the events from a number on. An event's number is the clock's time when it was recorded, or just above."""
    rows = store.sql.execute(
        f"""SELECT data FROM alarm_events WHERE number >= ?1 AND for_webhook & ?2 = ?2 AND {SOUND["alarm_events"]}
            ORDER BY number LIMIT ?3""",
        (number, audience | FOR_WEBHOOK * for_webhook, limit),
    ).fetchall()
    return [_decode_event(checked(data)) for (data,) in rows]


def sensors(store: Store) -> list[tuple[str, str]]:
    """A damaged record may be that of a silent sensor, which no reading would bring back. Its alarm still names it."""
    found = store.sql.execute(f"SELECT asset, channel FROM sensors WHERE {SOUND['sensors']}").fetchall()
    if damage.is_found(store, "sensors"):
        silences = (alarm for alarm in load(store).values() if alarm.latest.name == SILENT)
        found += [(alarm.latest.asset, channel) for alarm in silences for channel in alarm.channels]
    return list(dict.fromkeys(found))


def mend_sensors(store: Store) -> None:
    known = sensors(store)
    damage.remove(store, "sensors")
    add_sensors(store, known)


def add_sensors(store: Store, pairs: Iterable[tuple[str, str]]) -> None:
    store.sql.executemany("INSERT OR IGNORE INTO sensors (asset, channel) VALUES (?, ?)", pairs)

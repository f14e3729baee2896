"""Acknowledging and shelving alarms, and their history. Any process may call these, outside a transaction."""

import contextlib
from collections.abc import Iterator
from datetime import UTC
from typing import Any

from agewatch.alarms import book
from agewatch.alarms.marks import ACKNOWLEDGE, ACTIONS, SHELVE, UNSHELVE, Marks, rises
from agewatch.assets.rule import CLEARED, LEVELS
from agewatch.ledger import logbook
from agewatch.site.model import Site
from agewatch.status import stored_status
from agewatch.store import alarms, blocks, entries
from agewatch.store.database import FILE_NAME, Store, StoreError
from agewatch.store.entries import Entry
from agewatch.store.lock import daemon_lock, daemon_running
from agewatch_drivers.errors import InputError, suggest
from agewatch_drivers.times import DAY_US, now_us, parse_time, to_iso

LONGEST_SHELF_DAYS = 366

Listed = dict[str, Any]
"""An alarm or a line of the history, as JSON values."""


def active(store: Store, site: Site) -> list[Listed]:
    """Return the status's alarms. With no daemon to do so, record how the assets' have changed."""
    status = stored_status(store, site)
    found: list[Listed] = status["alarms"]
    judged = not any(fault["part"].startswith("alarms") for fault in status["faults"])
    if judged and (site.daemon.data_dir / FILE_NAME).exists() and not daemon_running(site.daemon.data_dir):
        # The lock keeps a daemon from reading the alarms meanwhile. Without it, the list is still true.
        with contextlib.suppress(StoreError), daemon_lock(site.daemon.data_dir):
            _record_changes(store, site, {alarm["id"]: alarm for alarm in found if alarm["asset"]})
    return found


def _record_changes(store: Store, site: Site, found: dict[str, Listed]) -> None:
    """Whoever was told of an alarm that has fallen hears of that when the daemon next starts."""
    settings = site.extensions["alarms"].settings
    kept = book.Book(store, lambda _: None, webhook=settings.webhook is not None, targets=bool(settings.notify))
    for key, last in [(key, alarm.latest) for key, alarm in kept.alarms.items()]:
        if last.asset and last.level and key not in found:
            kept.change(last.asset, last.name, CLEARED, "It no longer holds.", None, now_us())
    for alarm in found.values():
        asset, name, level = alarm["asset"], alarm["name"], LEVELS.index(alarm["level"])
        parts, before = tuple(alarm.get("parts", ())), kept.find(asset, name)
        if level != kept.level(asset, name) or (before and parts and set(parts) != set(before.channels)):
            with store.reading():
                stored = blocks.find_asset(store, asset)
            change = asset, name, level, alarm["message"], alarm["value"], parse_time(alarm["since"], UTC)
            kept.change(*change, notify=False, channels=parts, readings_us=stored.last_us if stored else None)
    kept.save(store)


def acknowledge(store: Store, site: Site, alarm_id: str, by: str, note: str = "") -> Entry:
    """Record that somebody has seen an active alarm. That holds until it next rises, or spreads to another part."""
    return _enter(store, ACKNOWLEDGE, _find(store, site, alarm_id), by, note)


def shelve(store: Store, site: Site, alarm_id: str, length_us: int, by: str, reason: str) -> Entry:
    """Keep an active alarm from notifying for a time from now. This takes the place of any earlier shelf."""
    if not 0 < length_us <= LONGEST_SHELF_DAYS * DAY_US:
        raise InputError(f"A shelf must last more than no time, and at most {LONGEST_SHELF_DAYS} days.")
    if not reason.strip():
        raise InputError("Shelving needs a reason. Say why nobody need hear of this alarm.")
    return _enter(store, SHELVE, _find(store, site, alarm_id), by, reason, length_us)


def unshelve(store: Store, site: Site, alarm_id: str, by: str, note: str = "") -> Entry:
    """End a shelf early, also that of an alarm that has cleared meanwhile."""
    with store.reading():
        marks, stored = Marks(store), alarms.load(store).get(alarm_id)
    found = [alarm for alarm in active(store, site) if alarm["id"] == alarm_id]
    if not found and stored:
        found = [book.described(stored.latest) | {"level": LEVELS[CLEARED]}]
    if not (found and marks.shelf(alarm_id, rises(stored, LEVELS.index(found[0]["level"])), now_us())):
        raise InputError(f"{alarm_id} is not shelved. List the alarms with: agewatch alarms")
    return _enter(store, UNSHELVE, found[0], by, note)


def history(store: Store, since_us: int | None, until_us: int | None, asset: str | None = None) -> list[Listed]:
    """Return the changes of alarms and what people did, from one time up to another, newest first."""
    with store.reading():
        lines = [*_changes(store), *_actions(store)]
    within = [
        (time_us, line)
        for time_us, line in lines
        if (since_us is None or time_us >= since_us) and (until_us is None or time_us < until_us)
        if asset in (None, line["asset"])
    ]
    within.sort(key=lambda pair: pair[0])
    return [{"time": to_iso(time_us), **line} for time_us, line in reversed(within)]


def _changes(store: Store) -> Iterator[tuple[int, Listed]]:
    latest: dict[str, Listed] = {}
    for event in alarms.events_since(store, 0):
        key = book.alarm_id(event.asset, event.name, event.source)
        line = {"id": key, "asset": event.asset, "name": event.name, "level": LEVELS[event.level]}
        line["message"] = event.message
        # Telling people of an alarm once more is an event, but no change.
        if line != latest.get(key):
            yield event.time_us, line
        latest[key] = line


def _actions(store: Store) -> Iterator[tuple[int, Listed]]:
    found = entries.sound(store)
    undone = entries.undone(found)
    for entry in (entry for entry in found if entry.kind in ACTIONS):
        until = entry.until_us and to_iso(entry.until_us)
        said = f"Shelved until {until} by {entry.by}" if until else f"{entry.kind.capitalize()}d by {entry.by}"
        line = {
            "id": entry.details["alarm"],
            "asset": entry.asset or None,
            "name": entry.details["name"],
            "level": entry.details["level"],
            "message": said + " (undone)" * (entry.id in undone) + (f": {entry.note}" if entry.note else "."),
            "action": entry.kind,
            "by": entry.by,
            "note": entry.note,
            "until": until,
            "entry": entry.id,
            "undone": entry.id in undone,
        }
        yield entry.made_us, line


def _find(store: Store, site: Site, alarm_id: str) -> Listed:
    found = {alarm["id"]: alarm for alarm in active(store, site)}
    if alarm_id not in found:
        raise InputError(f"{alarm_id} is not an active alarm. {suggest(alarm_id, found) if found else 'None is.'}")
    return found[alarm_id]


def _enter(store: Store, kind: str, alarm: Listed, by: str, note: str, length_us: int | None = None) -> Entry:
    if not by.strip():
        raise InputError("The name is empty. Say who does this.")
    if max(len(by), len(note)) > logbook.MOST_CHARACTERS:
        raise InputError(f"The name or the note has more than {logbook.MOST_CHARACTERS:,} characters. Shorten it.")
    with store.writing():
        stored, level, since_us = alarms.load(store).get(alarm["id"]), LEVELS.index(alarm["level"]), now_us()
        details = {"alarm": alarm["id"], "name": alarm["name"], "level": alarm["level"]}
        details["rises"] = list(rises(stored, level, alarm["message"], alarm.get("parts", ())))
        until_us = length_us and since_us + length_us
        return logbook.record(store, Entry(kind, alarm["asset"] or "", by, note, since_us, until_us, None, details))

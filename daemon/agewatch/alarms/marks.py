"""What the logbook says of alarms: which are acknowledged or shelved, and whose readings have been taken back.

An entry holds the alarm's count of rises as it was made, so a later rise undoes it without another entry.
"""

import math
from collections.abc import Collection
from typing import Any, NamedTuple

from agewatch.assets.rule import CLEARED, CRITICAL
from agewatch.store import entries
from agewatch.store.alarms import Alarm
from agewatch.store.database import Store
from agewatch.store.entries import CORRECT, EXCLUDE, UNDO, Entry
from agewatch_drivers.times import to_iso

ACKNOWLEDGE, SHELVE, UNSHELVE = ACTIONS = "acknowledge", "shelve", "unshelve"


class Rises(NamedTuple):
    """How often an alarm's level has risen, or it has spread to a further part."""

    in_all: int
    to_critical: int


def rises(alarm: Alarm | None, level: int, message: str = "", parts: Collection[str] = ()) -> Rises:
    """Return an alarm's rises once it is at a level and about some parts, which the store may not have yet."""
    before, (in_all, to_critical) = (alarm.latest.level, alarm.rises) if alarm else (CLEARED, (0, 0))
    # An alarm that was stored without its parts has not spread while it says the same.
    spread = bool(level and alarm and message != alarm.latest.message and set(parts) - set(alarm.channels))
    steps = max(level - before, int(spread))
    return Rises(in_all + steps, to_critical + (steps > 0 and level == CRITICAL))


class Marks:
    def __init__(self, store: Store) -> None:
        self.revised: set[str] = set()
        """The assets whose readings an entry may have taken back or changed."""
        self.last_shelving: dict[str, int] = {}
        """For each alarm that was ever shelved, the id of the latest entry that did so, in force or not."""
        self._read = 0
        self._entries: list[Entry] = []
        self._acknowledgements: dict[str, Entry] = {}
        self._shelves: dict[str, Entry] = {}
        self.refresh(store)

    def refresh(self, store: Store) -> bool:
        """Read the entries that have been made since the last call, and return whether there were any."""
        with store.reading():
            new = entries.sound(store, self._read)
        if not new:
            return False
        self._read = new[-1].id
        self.revised |= {entry.asset for entry in new if entry.kind in (UNDO, EXCLUDE, CORRECT)}
        self.last_shelving |= {entry.details["alarm"]: entry.id for entry in new if entry.kind == SHELVE}
        self._entries += [entry for entry in new if entry.kind in (*ACTIONS, UNDO)]
        in_force = entries.in_force(self._entries)
        self._acknowledgements = {entry.details["alarm"]: entry for entry in in_force if entry.kind == ACKNOWLEDGE}
        self._shelves = {entry.details["alarm"]: entry for entry in in_force if entry.kind in (SHELVE, UNSHELVE)}
        return True

    @property
    def alarm_ids(self) -> set[str]:
        """The alarms that have ever been acknowledged or shelved."""
        return {entry.details["alarm"] for entry in self._entries if entry.kind != UNDO}

    def next_end_us(self, now_us: int) -> float:
        """Return when a shelf next runs out."""
        ends_us = (entry.until_us or 0 for entry in self._shelves.values())
        return min((end_us for end_us in ends_us if end_us > now_us), default=math.inf)

    def shelf(self, key: str, risen: Rises, now_us: int) -> Entry | None:
        """Return the entry by which an alarm is shelved. A warning may come and go on the shelf: that is its use."""
        entry = self._shelves.get(key)
        if not entry or entry.kind != SHELVE or now_us >= (entry.until_us or 0):
            return None
        return entry if Rises(*entry.details["rises"]).to_critical == risen.to_critical else None

    def described(
        self, key: str, alarm: Alarm | None, level: int, now_us: int, message: str = "", parts: Collection[str] = ()
    ) -> dict[str, Any]:
        """Return the marks of an alarm at a level, as the status has them."""
        risen = rises(alarm, level, message, parts)
        shelf, seen = self.shelf(key, risen, now_us), self._acknowledgements.get(key)
        by = seen.by if seen and level and Rises(*seen.details["rises"]) == risen else None
        return {
            "acknowledged": by is not None,
            "acknowledged_by": by,
            "shelved_until": to_iso(shelf.until_us or 0) if shelf else None,
            "shelved_by": shelf.by if shelf else None,
            "shelved_reason": shelf.note if shelf else None,
        }

"""From a recorder's blocks to readings with real times, without I/O.

A `Bookmark` is the last sample that has been given a time. It is committed with the readings, and a transfer times only
what comes after it, so no time is ever assigned twice: that is why a repeated or resumed dump cannot move a reading.
"""

import math
from itertools import pairwise
from typing import Literal

import msgspec
import numpy as np

from agewatch_drivers.readings import Series
from agewatch_drivers.recorder.changes import vouching
from agewatch_drivers.recorder.wire import NO_VALUE, Block, Flags, Record, Status
from agewatch_drivers.times import DAY_US, SECOND_US

Clock = Literal["both", "gateway", "recorder"]

MAX_RECORDS = 10_000_000
MAX_YEARS = 50
# A reply takes time to arrive, and a start time is in whole seconds. Less than this is not drift.
_AGREEMENT_US = 5 * SECOND_US
# How wrong a recorder's clock may have been set by someone with a wristwatch.
_SETTING_US = 300 * SECOND_US


class RecorderError(Exception):
    """What the recorder says cannot be stored as it stands. Nothing is confirmed, so its memory keeps it."""


class Bookmark(msgspec.Struct, frozen=True):
    records: int
    """How many records have been taken."""
    sample: Record
    time_us: int


class Transfer:
    """One fetch of what a recorder holds beyond a bookmark, up to the end that its status gave."""

    def __init__(
        self, status: Status, arrival_us: int, bookmark: Bookmark | None, clock: Clock, max_drift_ppm: float
    ) -> None:
        _check(status, bookmark)
        self.status = status
        self.bookmark = bookmark
        self._tick = bookmark.sample.tick if bookmark else 0
        self._time_us = bookmark.time_us if bookmark else status.start_s * SECOND_US
        self.stretch = 1.0
        """Real seconds for each of the recorder's."""
        if clock != "recorder" and not status.flags & Flags.CLOCK_LOST:
            self._correct(arrival_us, clock, max_drift_ppm)
        elif not self._time_us:
            raise RecorderError("has no start time and no clock to count back by, so its records cannot be dated.")
        elif (ahead_us := self._time_of(status.samples - 1) - arrival_us) > _SETTING_US:
            raise RecorderError(f"ends {_spell(ahead_us)} in the future. Check this machine's clock.")

    def _correct(self, arrival_us: int, clock: Clock, max_drift_ppm: float) -> None:
        """Stretch the recorder's time since the bookmark, or since its start, so that its now is the gateway's."""
        counted_us = self.status.elapsed_ms * 1000 - self._tick * self.status.period_s * SECOND_US
        if not self._time_us:
            self._time_us = arrival_us - counted_us
        behind_us = arrival_us - self._time_us - counted_us
        if abs(behind_us) <= _AGREEMENT_US:
            return
        most_us = round(counted_us * max_drift_ppm / 1e6)
        drift_us = min(max(behind_us, -most_us), most_us)
        if abs(behind_us - drift_us) > _SETTING_US:
            if clock == "both":
                raise RecorderError(
                    f"has a clock {_spell(behind_us)} {'behind' if behind_us > 0 else 'ahead of'} this machine's, "
                    'which is more than drift. Set this machine\'s clock, or say which is right: clock = "gateway" '
                    'or clock = "recorder".'
                )
            # The start was set wrong, and then says nothing about drift either.
            drift_us = drift_us if self.bookmark else 0
        self.stretch = 1 + drift_us / max(counted_us, 1)
        if not self.bookmark:
            self._time_us += behind_us - drift_us

    def _time_of(self, tick: int) -> int:
        return self._time_us + round((tick - self._tick) * self.status.period_s * self.stretch * 1000) * 1000

    @property
    def wanted(self) -> int | None:
        """The number of the next record to ask for, or None when all have come."""
        taken = self.bookmark.records if self.bookmark else 0
        return taken if taken < self.status.records else None

    def fits(self, block: Block) -> bool:
        """Whether a block holds the wanted record. It may start earlier, as a page of the recorder's memory does."""
        wanted = self.wanted
        return block.tag == self.status.tag and wanted is not None and 0 <= wanted - block.first < len(block.records)

    def take(self, block: Block) -> Series:
        """Return the readings that a fitting block adds. Its last record waits in the bookmark for its successor."""
        taken = self.wanted or 0
        # A recorder that is still running may have stored more since its status.
        records = block.records[taken - block.first : self.status.records - block.first]
        ticks = [self.bookmark.sample.tick if self.bookmark else -1, *(tick for tick, _ in records)]
        if any(a >= b for a, b in pairwise([*ticks, self.status.samples])):
            raise RecorderError(f"sent records from number {taken} on that are out of order, or after its last sample.")
        return self._advance(records, taken + len(records)).take(slice(-1))

    def close(self) -> Series:
        """Return the readings that carry the last value on to the last sample, once no record is wanted.

        The recorder itself holds that value for that sample, so no later dump can conflict with it.
        """
        assert self.bookmark
        last = Record(self.status.samples - 1, self.bookmark.sample.value)
        return self._advance(() if last == self.bookmark.sample else (last,), self.bookmark.records)

    def _advance(self, samples: tuple[Record, ...], records: int) -> Series:
        samples = (self.bookmark.sample, *samples) if self.bookmark else samples
        times = [self._time_of(tick) for tick, _ in samples]
        self.bookmark = Bookmark(records, samples[-1], times[-1])
        values = [math.nan if value == NO_VALUE else value / 100 for _, value in samples]
        return vouching(np.array(times, np.int64), np.array(values))


def _check(status: Status, bookmark: Bookmark | None) -> None:
    recorded_s = (status.samples - 1) * status.period_s
    elapsed_s = recorded_s if status.flags & Flags.CLOCK_LOST else status.elapsed_ms / 1000
    if status.records > MAX_RECORDS or elapsed_s * SECOND_US > MAX_YEARS * 365 * DAY_US:
        raise RecorderError(f"claims more than the limit of {MAX_RECORDS:,} records or {MAX_YEARS} years.")
    if not status.period_s or not 0 < status.records <= status.samples or elapsed_s < recorded_s:
        raise RecorderError("sent a period, counts and an elapsed time that do not fit together.")
    if bookmark and (status.records < bookmark.records or status.samples <= bookmark.sample.tick):
        raise RecorderError("holds less than was fetched from it before. After erasing, it must start a new run.")


def _spell(span_us: int) -> str:
    hours = abs(span_us) / SECOND_US / 3600
    return f"{hours:.1f} hours" if hours < 48 else f"{hours / 24:,.0f} days"

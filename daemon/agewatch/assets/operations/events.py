"""Readings gathered into events, such as the three currents of one opening.

A reading joins the latest event if it comes soon after that began and the event lacks its channel. Otherwise it begins
another, as the second opening of a reclosing breaker does. A polled register shows its last event again and again, so
an event that only repeats earlier values may not count.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import zip_longest

import msgspec

from agewatch_drivers.times import SECOND_US

# Longer than the usual 15 minutes of a slow poll.
_POLL_US = 20 * 60 * SECOND_US
_ECHO_US = 5 * SECOND_US

PHASES = ("l1", "l2", "l3")


class Event(msgspec.Struct, frozen=True, array_like=True):
    """The latest event, which further readings may still join."""

    since_us: int = 0
    values: dict[str, float] = {}
    known: dict[str, float] = {}
    """Each channel's last value before it."""
    may_be_poll: bool = False
    is_echo: bool = False
    """Whether it came just after a new event. One message that is sent twice does not show a polled register."""

    @property
    def is_like_earlier(self) -> bool:
        return bool(self.values) and self.values.items() <= self.known.items()

    @property
    def is_repeat(self) -> bool:
        """Whether it is a poll that found nothing new. A register that shows only zeros has nothing to tell."""
        return self.may_be_poll and (self.is_like_earlier or not any(self.values.values()))

    def takes(self, time_us: int, values: Mapping[str, float], within_us: int) -> bool:
        return bool(self.values) and time_us - self.since_us <= within_us and self.values.keys().isdisjoint(values)

    def joined_by(self, values: Mapping[str, float]) -> "Event":
        return Event(self.since_us, {**self.values, **values}, self.known, self.may_be_poll, self.is_echo)

    def followed_by(self, time_us: int, values: Mapping[str, float], polled: bool | None) -> "Event":
        """Where `polled` is None, a reading may be a poll if it comes soon after another, or after a repeat."""
        after_us = time_us - self.since_us
        if polled is None:
            polled = bool(self.values) and (after_us <= _POLL_US or (self.is_repeat and not self.is_echo))
        # Zeros are not remembered, or a register that reads 0 for a moment would tell of its last event anew.
        known = self.known | self.values if any(self.values.values()) else self.known
        return Event(time_us, dict(values), known, polled, after_us <= _ECHO_US and not self.is_repeat)


def phase_channels(stem: str, unit: str) -> tuple[str, ...]:
    """Return the channel for all three phases, and then each phase's own."""
    return f"{stem}_{unit}", *(f"{stem}_{phase}_{unit}" for phase in PHASES)


def by_phase(values: Mapping[str, float], channels: tuple[str, ...]) -> list[float]:
    """Return each phase's own value, or else that for all three, or else 0."""
    return [values.get(channel, values.get(channels[0], 0.0)) for channel in channels[1:]]


class Log(msgspec.Struct, frozen=True, array_like=True):
    """What the events since an overhaul add up to."""

    latest: Event = Event()
    before_latest: tuple[float, ...] = ()
    """The sums without the latest event, whose part changes if more readings join it."""
    sums: tuple[float, ...] = ()
    """Empty until an event has counted."""
    latest_is_void: bool = False
    """Whether an overhaul has come since the latest event began."""

    def after(
        self,
        time_us: int,
        values: Mapping[str, float],
        amounts: Callable[[Mapping[str, float]], Sequence[float]],
        within_us: int,
        polled: bool | None,
    ) -> "Log":
        """Take in the readings of one instant. `amounts` gives what an event with some values adds to each sum."""
        if self.latest.takes(time_us, values, within_us):
            event, before, void = self.latest.joined_by(values), self.before_latest, self.latest_is_void
        else:
            event, before, void = self.latest.followed_by(time_us, values, polled), self.sums, False
        added = () if void or event.is_repeat else amounts(event.values)
        return Log(event, before, tuple(map(math.fsum, zip_longest(before, added, fillvalue=0.0))), void)

    def overhauled(self) -> "Log":
        return Log(self.latest, latest_is_void=True)

    @property
    def count(self) -> int:
        """The first of the sums is the number of events."""
        return round(self.sums[0]) if self.sums else 0

    def notes(self, polled: bool | None, table: str) -> list[str]:
        """Say what was guessed of the latest event, if it is like the one before."""
        if polled is not None or not self.latest.is_like_earlier:
            return []
        taken = "a poll, and not counted" if self.latest.is_repeat else "a new event"
        return [f"The latest reading is like the one before, and was taken as {taken}. Set {table}.polled to be sure."]

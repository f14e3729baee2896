"""How long a channel has read exactly the same, and how unusual that is for it."""

import math
from typing import NamedTuple

import msgspec
import numpy as np

from agewatch_drivers.readings import Series, Times, Values
from agewatch_drivers.times import HOUR_US

# Liveliness is averaged over about so many looks.
_LOOKS = 48


class Last(NamedTuple):
    """A channel's latest reading."""

    time_us: int = 0
    value: float = math.nan
    changed_us: int = 0
    """When it first read that value."""


class Course(NamedTuple):
    """A channel's latest reading before a batch, and then each of its readings in the batch."""

    times: Times
    values: Values
    changed: Times

    @classmethod
    def of(cls, last: Last, series: Series | None) -> "Course":
        series = series or Series.of((), ())
        present = series.values == series.values
        times = np.concatenate(([last.time_us], series.times[present]))
        values = np.concatenate(([last.value], series.values[present]))
        changes = np.concatenate(([last.changed_us], times[1:] * (values[1:] != values[:-1])))
        return cls(times, values, np.maximum.accumulate(changes))

    def last(self) -> Last:
        return Last(int(self.times[-1]), float(self.values[-1]), int(self.changed[-1]))


class Stillness(msgspec.Struct, array_like=True):
    """What hourly looks have learned of a channel. Copy it before use, since `see` changes it."""

    value: float = math.nan
    changed_us: int = 0
    still_h: float = 0.0
    """From the first to the latest reading of the present value. A value that is merely held adds nothing."""
    resolution: float = math.inf
    """The smallest change between two looks."""
    liveliness: float = 0.0
    """The share of recent looks that found a new value, up to when it last changed."""
    unchanged: int = 0
    lowest: float = math.inf
    highest: float = -math.inf
    """With `lowest`, the extremes of what should drive it, while it has been still."""
    looks: int = 0
    longest_h: float = 0.0
    """The longest that it has usually been still."""
    basis: int = 0
    gone_us: int = 0
    """When it fell silent, for as long as it is."""
    silent_us: int = 0
    """How much of the time since it last changed was silence. Equal readings on both sides of one are chance."""

    def miss(self, last: Last) -> None:
        """Take a look at which the channel has no value. Its last reading counts for an hour, so rare ones add up."""
        self.gone_us = last.time_us + HOUR_US

    def see(self, last: Last, time_us: int, driver: float = math.nan, basis: int = 0) -> None:
        """Take a look. `driver` is what the channel should be following, in its own unit.

        `basis` numbers the ways of working that out. A step from one way to another is no swing.
        """
        self.looks += 1
        if basis != self.basis:
            self.basis, self.lowest, self.highest = basis, math.inf, -math.inf
        read_us, value, changed_us = last
        if changed_us != self.changed_us:
            if self.still_h > self.longest_h:
                # One freeze must not make the next look usual.
                self.longest_h = min(self.still_h, 1.5 * self.longest_h + 1)
            if 0 < (step := abs(value - self.value)) < self.resolution:
                self.resolution = step
            if self.unchanged:
                self.liveliness *= (1 - 1 / _LOOKS) ** self.unchanged
            self.liveliness += (1 - self.liveliness) / _LOOKS
            self.value, self.changed_us, self.unchanged, self.silent_us = value, changed_us, 0, 0
            self.lowest, self.highest = math.inf, -math.inf
        else:
            self.unchanged = min(self.unchanged + 1, _LOOKS // 8)
        if self.gone_us:
            self.silent_us += max(read_us - max(self.gone_us, changed_us), 0)
            self.gone_us = 0
        self.still_h = (read_us - changed_us - self.silent_us) / HOUR_US
        if driver == driver and time_us - read_us <= HOUR_US:
            if driver < self.lowest:
                self.lowest = driver
            if driver > self.highest:
                self.highest = driver

    @property
    def swing(self) -> float:
        return max(self.highest - self.lowest, 0.0)

    def is_unheard_of(self, times: float) -> bool:
        """Return whether it has been still for so many times longer than in a past that is long enough to tell."""
        return self.looks - self.still_h > 2 * _LOOKS and self.still_h > times * max(self.longest_h, 0.75)

    @property
    def is_lively(self) -> bool:
        """Whether it used to read something new at most looks."""
        return self.liveliness > 0.6

"""Which of an asset's sensors have fallen silent, by this machine's clock."""

import math
from collections.abc import Collection

from agewatch.assets.timeline import Held
from agewatch_drivers.times import SECOND_US

# The time that a backlog gets to bring the next reading, after a start, a reconnection or its previous reading.
_PATIENCE_US = 300 * SECOND_US


class Silence:
    __slots__ = ("_delay_us", "_gap_us", "_heard", "_sensors", "_steady_us", "expected", "silent")

    def __init__(
        self, sensors: Collection[str], gap_us: int, delay_us: int, expected: Collection[str], silent: Collection[str]
    ) -> None:
        self.expected = list(expected)
        """The channels that a source has sent as they were measured."""
        self.silent = tuple(channel for channel in silent if channel in sensors)
        self._sensors = sensors
        self._gap_us = gap_us
        self._delay_us = delay_us
        self._heard: dict[str, tuple[int, int]] = {}
        """When each channel's latest value runs out, and when we saw it come."""
        self._steady_us: dict[str, int] = {}
        """Since when a channel that comes in dumps has been without a gap."""

    def hear(self, held: Held, now_us: int, *, from_source: bool, in_bulk: bool) -> tuple[int, list[str]]:
        """Take the latest readings. Return how many channels have new ones, and which are expected from now on."""
        count, newly = 0, []
        for channel, (value, expiry_us, vouched_us, _) in held.channels.items():
            before = self._heard.get(channel)
            # The mark that a signal has ended is no sign of life.
            if before and (expiry_us <= before[0] or value != value):
                continue
            count += 1
            self._heard[channel] = expiry_us, now_us
            if expiry_us <= now_us or value != value:
                continue
            if channel in self.silent:
                self.silent = tuple(other for other in self.silent if other != channel)
            if from_source and channel not in self.expected:
                if not before or before[0] < now_us:
                    self._steady_us.pop(channel, None)
                # A dump promises no other. Dumps that have left no gap for a while are a stream like any other.
                dump = in_bulk or vouched_us >= expiry_us - self._gap_us
                if not dump or now_us - self._steady_us.setdefault(channel, now_us) > self._gap_us:
                    newly.append(channel)
        self.expected += newly
        return count, newly

    def check(self, now_us: int, listening_us: float) -> float:
        """Bring `silent` up to date, and return when to look again. Sources have been open since `listening_us`."""
        next_us, patience_us = math.inf, min(self._gap_us, _PATIENCE_US)
        for channel in self.expected:
            if channel in self._sensors and channel in self._heard and channel not in self.silent:
                expiry_us, came_us = self._heard[channel]
                due_us = max(expiry_us + self._delay_us, came_us + patience_us, listening_us + patience_us)
                if due_us <= now_us:
                    self.silent = tuple(sorted((*self.silent, channel)))
                elif due_us < next_us:
                    next_us = due_us
        return next_us

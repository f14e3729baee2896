"""How long a device's values hold, and the marks that end them. No I/O.

A stored reading holds for the asset's `max_gap`, so one that must hold for less needs an end mark after it. A daemon
that is killed writes none. `Holding` is therefore saved with every batch, and the next start writes the marks from it.
"""

import msgspec

from agewatch_drivers.readings import Batch, Reading, end_of_signal
from agewatch_drivers.times import SECOND_US

Place = tuple[str, str]
"""An asset and a channel."""


class Holding(msgspec.Struct):
    heard_us: int = 0
    """When the device was last heard, by this machine's clock."""
    newest_us: dict[Place, int] = {}
    """The time of the newest value of each channel that has not been ended since."""
    gap: str = ""
    gap_us: int = 0
    """With `gap`, the latest loss and when it was found."""

    def hear(self, clock_us: int) -> int:
        """Note that the device is there, and return a time for what it has not dated.

        These times are odd, so none takes the place of an event that is dated in milliseconds, nor of an end mark.
        They rise, unless the clock is set back.
        """
        crowded = 0 <= self.heard_us - clock_us < SECOND_US
        self.heard_us = self.heard_us + 2 if crowded else clock_us | 1
        return self.heard_us

    def state(self, reading: Reading, batch: Batch) -> None:
        place = reading.asset, reading.channel
        self.newest_us[place] = max(reading.time_us, self.newest_us.get(place, 0))
        batch.readings.append(reading)

    def end(self, place: Place, batch: Batch) -> None:
        """End a channel's value, if it has one, at the time when the device was last heard."""
        if (newest_us := self.newest_us.pop(place, None)) is not None:
            batch.readings.append(end_of_signal(*place, self.heard_us + 1))
            # A device whose clock is ahead has dated its value after that mark.
            if newest_us > self.heard_us:
                batch.readings.append(end_of_signal(*place, newest_us + 1))

    def end_all(self, batch: Batch) -> None:
        for place in list(self.newest_us):
            self.end(place, batch)

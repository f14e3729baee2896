"""Values that are reported by exception, as readings that leave no gap while they are known to hold.

A held value is stated again at intervals, and each statement is vouched for until after the next is due. Statements
and end marks that no message carried are guesses about the node's clock and about messages still on their way, so
they are remembered, and a real value from before them overrules them.
"""

import msgspec

from agewatch_drivers.readings import Batch, Reading, end_of_signal

_VOUCHED_INTERVALS = 3
_GUESSES_KEPT = 60


class Held(msgspec.Struct, array_like=True):
    """One channel."""

    asset: str
    channel: str
    value: float | None = None
    changed_us: int = 0
    stated_us: int = 0
    current: bool = False
    """Whether no message that could have changed the value has been missed."""
    guesses: list[int] = []

    def change(self, time_us: int, value: float | None, interval_us: int, batch: Batch) -> None:
        """Take a value that a message carried; None is no value."""
        self._vouch(time_us, interval_us, batch)
        self.value, self.changed_us, self.current = value, time_us, True
        self.guesses = [guess + 1 for guess in self.guesses if guess > time_us]
        for stated_us in (time_us, *self.guesses):
            self._state(stated_us, interval_us, batch)

    def still(self, time_us: int, interval_us: int, batch: Batch) -> None:
        """Take it that nothing has changed up to this time."""
        if self.current and self.value is not None and time_us - self.stated_us >= interval_us:
            self._vouch(time_us, interval_us, batch)
            self._guess(time_us, interval_us, batch)

    def end(self, time_us: int, interval_us: int, batch: Batch) -> None:
        if self.value is not None:
            self._vouch(time_us, interval_us, batch)
            self.value = None
            self._guess(time_us, interval_us, batch)

    def _vouch(self, time_us: int, interval_us: int, batch: Batch) -> None:
        """Stretch the last statement to this time if it falls short, as it does after the daemon has been away."""
        if self.current and self.value is not None and time_us > self.stated_us + _VOUCHED_INTERVALS * interval_us:
            batch.readings.append(Reading(self.asset, self.channel, self.stated_us, self.value, time_us))

    def _guess(self, time_us: int, interval_us: int, batch: Batch) -> None:
        # Sparkplug's times are whole milliseconds. Between two of them, a guess conflicts with no real value.
        time_us = max(time_us // 1000 * 1000 - 500, self.stated_us + 1)
        self.guesses = [*self.guesses[1 - _GUESSES_KEPT :], time_us]
        self._state(time_us, interval_us, batch)

    def _state(self, time_us: int, interval_us: int, batch: Batch) -> None:
        self.stated_us = time_us
        if self.value is None:
            batch.readings.append(end_of_signal(self.asset, self.channel, time_us))
        else:
            until_us = time_us + _VOUCHED_INTERVALS * interval_us
            batch.readings.append(Reading(self.asset, self.channel, time_us, self.value, until_us))

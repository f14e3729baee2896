"""Times from a device's clock, which may keep local time or be wrong. No I/O."""

from collections.abc import Hashable
from datetime import datetime, tzinfo

from agewatch_drivers.times import SECOND_US, to_us

UNUSABLE = 0
"""In place of a time that the device marks as invalid, or that names no single instant."""

_MINUTE_US = 60 * SECOND_US
_RIGHT_US = 5 * _MINUTE_US
_STEADY_US = 20 * SECOND_US


class ClockCheck:
    """Finds a wrong clock or zone by events that keep coming equally late, or early. A backlog's delay shrinks."""

    def __init__(self) -> None:
        self._first: dict[Hashable, tuple[int, int]] = {}
        """By point, the arrival and the delay of the first event of a run that are all off by that much."""
        self._wrong: dict[Hashable, int] = {}

    def see(self, key: Hashable, time_us: int, arrival_us: int) -> None:
        late_us = arrival_us - time_us
        since_us, first_late_us = self._first.setdefault(key, (arrival_us, late_us))
        if abs(late_us - first_late_us) > _STEADY_US:
            self._first[key] = arrival_us, late_us
            self._wrong.pop(key, None)
        elif abs(late_us) > _RIGHT_US and arrival_us - since_us >= _MINUTE_US:
            self._wrong[key] = late_us

    def problem(self) -> str | None:
        if not (late_us := max(self._wrong.values(), key=abs, default=0)):
            return None
        off = f"{abs(late_us) / _MINUTE_US:,.0f} min {'behind' if late_us > 0 else 'ahead of'} this machine's"
        return f'the device\'s times are {off}. Check both clocks and timezone, or set clock = "arrival"'


class LocalClock:
    """One device's clock. Some devices never set their summer-time bit, so a clear bit counts once it has been set."""

    def __init__(self, zone: tzinfo) -> None:
        self._zone = zone
        self._marks_summer = False

    def time_us(self, local: datetime, arrival_us: int, *, summer: bool = False) -> int:
        """Return the instant of a time without a zone, or `UNUSABLE`.

        In the hour that autumn repeats, the summer-time bit decides. Without one, the instant must be near the
        arrival. A time in the hour that spring skips shows that the device does not keep this zone.
        """
        self._marks_summer |= summer
        first, second = (to_us(local.replace(tzinfo=self._zone, fold=fold)) for fold in (0, 1))
        if first > second:
            return UNUSABLE
        if first == second or summer:
            return first
        if self._marks_summer:
            return second
        near = [time_us for time_us in (first, second) if abs(arrival_us - time_us) < (second - first) // 2]
        return near[0] if near else UNUSABLE

"""Times from a device whose clock keeps local time. No I/O."""

from datetime import datetime, tzinfo

from agewatch_drivers.times import to_us

UNUSABLE = 0
"""In place of a time that the device marks as invalid, or that names no single instant."""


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

"""Round places on a chart's axes."""

import math
from collections.abc import Iterator
from datetime import datetime, timedelta, tzinfo
from itertools import count

from agewatch_drivers.times import DAY_US, SECOND_US, to_datetime, to_us

_MOST_TIME_TICKS = 8
_MONTH_US = 30 * DAY_US
_STEPS_S = (1, 5, 15, 30, 60, 120, 300, 600, 900, 1800, *(3600 * h for h in (1, 2, 3, 6, 12, 24, 48, 96, 168, 336)))
_STEPS_MONTHS = (1, 2, 3, 6, *(12 * years for years in (1, 2, 5, 10, 20, 50, 100, 1000)))


def value_range(low: float, high: float) -> tuple[float, float]:
    """Return the ends of an axis that has room around some values."""
    # Outlines keep seven digits, so a smaller spread would show only their rounding.
    margin = max(0.06 * (high - low), 2e-6 * abs(high)) if high - low > 1e-9 else max(0.01 * abs(high), 0.1)
    return max(low - margin, 0) if low >= 0 else low - margin, high + margin


def value_ticks(bottom: float, top: float, least_step: float = 0) -> list[tuple[float, str]]:
    """Return up to eight round values on an axis, with their labels."""
    least = max((top - bottom) / 7.5, least_step)
    power = math.floor(math.log10(least))
    digit, power = next(((digit, power) for digit in (1, 2, 5) if digit * 10.0**power >= least), (1, power + 1))
    step, spell = digit * 10.0**power, ".6g" if power > 5 else f",.{max(-power, 0)}f"
    values = (index * step for index in range(math.ceil(bottom / step), math.floor(top / step) + 1))
    return [(value, f"{value:{spell}}".replace("-", "−")) for value in values]


def time_ticks(start_us: int, stop_us: int, zone: tzinfo) -> list[tuple[int, str]]:
    """Return up to nine round times on a zone's clock, with their labels."""
    least_us = (stop_us - start_us) / _MOST_TIME_TICKS
    ticks: dict[int, str] = {}
    for moment, label in _round_times(to_datetime(start_us).astimezone(zone), least_us):
        time_us = to_us(moment)
        if time_us > stop_us:
            break
        if time_us >= start_us:
            # An hour that daylight saving skips falls on the next one, whose label stands.
            ticks[time_us] = label
    return sorted(ticks.items())


def _round_times(start: datetime, least_us: float) -> Iterator[tuple[datetime, str]]:
    midnight = start.replace(hour=0, minute=0, second=0, microsecond=0, fold=0)
    if step_s := next((step for step in _STEPS_S if step * SECOND_US >= least_us), None):
        step = timedelta(seconds=step_s)
        # Counted from a Monday, so that the ticks stay where they are as the period moves on.
        origin = midnight.replace(year=1970, month=1, day=5)
        for index in count((start - origin) // step):
            moment = origin + index * step
            clock = f"{moment:%H:%M:%S}" if step_s < 60 else f"{moment:%H:%M}"
            yield moment, clock if moment.hour or moment.minute or moment.second else f"{moment.day} {moment:%b}"
    months = next(step for step in _STEPS_MONTHS if step * _MONTH_US >= least_us)
    for month in count((start.year * 12 + start.month - 1) // months * months, months):
        moment = midnight.replace(year=month // 12, month=month % 12 + 1, day=1)
        yield (
            moment,
            f"{moment:%Y}"
            if months >= 12
            else f"{moment:%b %Y}"
            if months > 2 or moment.month == 1
            else f"{moment:%b}",
        )

"""The two lengths of a year, and the years between the times of a status."""

from datetime import UTC

from agewatch.physics import HOURS_A_YEAR
from agewatch_drivers.times import DAY_US, HOUR_US, parse_time

YEAR_US = HOURS_A_YEAR * HOUR_US
"""365 days, in which rates and remaining lives are counted."""
CALENDAR_YEAR_DAYS = 365.25
CALENDAR_YEAR_US = CALENDAR_YEAR_DAYS * DAY_US
"""With leap days, for ages and seasons, which must keep in step with dates over decades."""


def years_between(start: str, stop: str) -> float:
    """Return the years of 365 days from one of a status's times to another, or 0 if that is earlier."""
    return max(parse_time(stop, UTC) - parse_time(start, UTC), 0) / YEAR_US


def years_since(moment: str, time_us: int) -> float:
    """Return how old one of a status's times is at `time_us`, in calendar years."""
    return (time_us - parse_time(moment, UTC)) / CALENDAR_YEAR_US

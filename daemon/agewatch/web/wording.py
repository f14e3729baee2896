"""Times and table cells as the page spells them."""

import re
from datetime import UTC, tzinfo

from agewatch_drivers.times import DAY_US, HOUR_US, SECOND_US, parse_time, to_datetime

_SPANS = ((365.25 * DAY_US, "years"), (DAY_US, "days"), (HOUR_US, "hours"), (60 * SECOND_US, "minutes"))
_NUMBER = re.compile(r"[-+−<>≤≥]? ?[\d.,]+(e[-+]?\d+)? ?\S{0,6}")


def time_of(moment: str | int) -> int:
    """Return a time of the status in microseconds."""
    return parse_time(moment, UTC) if isinstance(moment, str) else moment


def spell_moment(moment: str | int, zone: tzinfo, clock: str = "%H:%M") -> str:
    local = to_datetime(time_of(moment)).astimezone(zone)
    return f"{local.day} {local:%b %Y}, {local:{clock}}"


def spell_span(span_us: float) -> str:
    return next((f"{span_us / size:.0f} {name}" for size, name in _SPANS if span_us >= 2 * size), "a moment")


def spell_age(moment: str | int, now_us: int) -> str:
    return f"{spell_span(now_us - time_of(moment))} ago"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def numeric_columns(rows: list[list[str]]) -> list[bool]:
    """Return which columns are mostly numbers, and so line up on the right. The first names its row."""
    columns = zip(*rows, strict=False)
    filled = ([cell for cell in column if cell.strip("–")] for column in columns)
    return [
        index > 0 and 2 * sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) > len(cells)
        for index, cells in enumerate(filled)
    ]

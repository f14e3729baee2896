"""The columns that together give a row's time."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

from agewatch_drivers.errors import InputError
from agewatch_drivers.readings import excerpt
from agewatch_drivers.tables.dates import has_clock, is_date, read_stamps
from agewatch_drivers.tables.grid import Block
from agewatch_drivers.tables.header import Header, listed
from agewatch_drivers.tables.layout import Options
from agewatch_drivers.tables.names import Heading, name_key, names_time

_CLOCK = re.compile(r"(?:\D{2} ?)?\d\d?(?::\d\d|시).{0,20}|\d\d? ?[ap]m", re.IGNORECASE)
_HALF = re.compile(r"[ap]\.?m\.?|오전|오후", re.IGNORECASE)
# A spreadsheet gives a date a time of day, and a time of day a date.
_MIDNIGHT = re.compile(r"[ T](?:0?0:00(?::00(?:\.0+)?)?|12:00(?::00)? AM)\s*$")
_DAY_ZERO = re.compile(r"^\s*(?:1899-12-3[01]|1900-01-0[01])[ T]")
PLAIN_TIME_NAMES = ("time", "timestamp", "datetime", "date")
_SAMPLE_ROWS = 30
_ZONE_NAMES = ("tz", "timezone", "utcoffset", "gmtoffset", "시간대")


def find_time(path: Path, header: Header, options: Options) -> list[Heading]:
    """Return the column with the date, then any with the time of day, AM or PM, and the zone."""
    given = header.named(path, options.time_column) if options.time_column else None

    def mostly(heading: Heading, test: Callable[[str], object]) -> bool:
        cells = [cell for cell in header.sample(heading) if re.search(r"\d", cell) or _HALF.fullmatch(cell)]
        cells = cells[:_SAMPLE_ROWS]
        return bool(cells) and 2 * sum(bool(test(cell)) for cell in cells) >= len(cells)

    def is_named(heading: Heading) -> bool:
        return heading == given or any(map(names_time, heading.texts))

    def holds_dates(heading: Heading) -> bool:
        first = header.line is None and heading.at == 0
        bare = heading == given or first or (is_named(heading) and name_key(heading.name) != "data")
        return mostly(heading, lambda cell: is_date(cell, bare=bare))

    clocks = [h for h in header.headings if mostly(h, lambda cell: _CLOCK.fullmatch(_DAY_ZERO.sub("", cell)))]
    # 10.30.00 is spelled like a date, but not for long is a column of such times a column of dates.
    dotted = [h for h in header.headings if mostly(h, re.compile(r"\d\d?\.\d\d\.\d\d").fullmatch)]
    clocks += [heading for heading in dotted if read_stamps(header.sample(heading)).readable.mean() < 0.75]
    dates = [heading for heading in header.headings if holds_dates(heading) and heading not in clocks]
    if options.at_us is not None:
        if timed := list(filter(is_named, dates)):
            raise InputError(f"{path}: has its own times in {listed(timed)}. Leave --at out.")
        return []
    if given and given not in clocks:
        dates = [given]
    if not dates:
        unread = [heading for heading in header.headings if is_named(heading) and header.sample(heading)]
        if unread:
            example = excerpt(header.sample(unread[0])[0])
            raise InputError(
                f"{path}: {listed(unread[:1])} holds no dates that can be read, but {example}. "
                "Write them as 2026-01-31 14:30, or pass --time COLUMN."
            )
        raise InputError(
            f"{path}: has no rows with a date. Pass --time COLUMN, or --at TIME if all rows are of one time."
        )
    for prefer in (is_named, lambda h: mostly(h, has_clock), lambda h: name_key(h.name) in PLAIN_TIME_NAMES):
        dates = list(filter(prefer, dates)) or dates
    if len({tuple(header.sample(heading)) for heading in dates}) > 1:
        raise InputError(f"{path}: several columns hold times: {listed(dates)}. Pass --time COLUMN.")
    date = dates[0]
    zones = [heading for heading in header.headings if heading.is_one_of(_ZONE_NAMES)][:1]
    if any(has_clock(_MIDNIGHT.sub("", cell)) for cell in header.sample(date)):
        return [date, *zones]
    clocks = clocks or [
        heading
        for heading in header.headings
        if heading not in dates and heading.is_one_of(("time", "hour", "시간", "시각")) and header.has_numbers(heading)
    ]
    clocks = [given] if given in clocks else list(filter(is_named, clocks)) or clocks
    if len(clocks) > 1:
        raise InputError(f"{path}: several columns hold a time of day: {listed(clocks)}. Pass --time COLUMN.")
    if not clocks:
        return [date]
    if packed := next(filter(re.compile(r"\d{3,}").fullmatch, header.sample(clocks[0])), None):
        raise InputError(f"{path}: {listed(clocks)} holds times of day such as {packed}. Write them as 14:30.")
    return [date, *clocks, *[heading for heading in header.headings if mostly(heading, _HALF.fullmatch)][:1], *zones]


def time_cells(block: Block, columns: Sequence[Heading]) -> list[str]:
    """Return each row's date and time as one text."""
    if len(columns) > 1 and columns[-1].is_one_of(_ZONE_NAMES):
        return list(map(" ".join, zip(time_cells(block, columns[:-1]), block.columns[columns[-1].at], strict=True)))
    dates, *others = (block.columns[heading.at] for heading in columns)
    if not others:
        return dates
    days = {cell: _MIDNIGHT.sub("", cell).strip() for cell in set(dates)}
    # A date whose time is missing is not midnight.
    clocks = {cell: _DAY_ZERO.sub("", cell).strip() or "?" for cell in set(others[0])}
    parts = map(days.__getitem__, dates), map(clocks.__getitem__, others[0]), *others[1:]
    return list(map(" ".join, zip(*parts, strict=True)))

"""The columns that together give a row's time."""

import re
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from agewatch_drivers.errors import InputError
from agewatch_drivers.readings import excerpt
from agewatch_drivers.tables.dates import NO_DAY, has_clock, is_date, read_stamps
from agewatch_drivers.tables.grid import Block
from agewatch_drivers.tables.header import Header, listed
from agewatch_drivers.tables.layout import Options
from agewatch_drivers.tables.names import Heading, name_key, names_time

_CLOCK = re.compile(r"(?:\D{2} ?)?\d\d?(?:[:h]\d\d|시).{0,20}|\d\d? ?[ap]m", re.IGNORECASE)
HALF_DAY = re.compile(r"(?:[ap]\.?m|dop|odp|vorm|nachm)\.?|오전|오후", re.IGNORECASE)
_DOTTED = re.compile(r"\d\d?\.\d\d\.\d\d")
_COMPACT = re.compile(r"(?:19|20)\d{6}(?:\d{4}|\d{6})?")
_DIGIT = re.compile(r"\d")
# A spreadsheet gives a date a time of day, and a time of day a date.
_MIDNIGHT = re.compile(r"[ T](?:0?0:00(?::00(?:\.0+)?)?|12:00(?::00)? AM)(Z| UTC)?\s*$")
_DAY_ZERO = re.compile(r"^\s*(?:1899-12-3[01]|1900-01-0[01])[ T]")
PLAIN_TIME_NAMES = ("time", "timestamp", "datetime", "date")
_SAMPLE_ROWS = 30
_DATE_OF_SAMPLING = re.compile(r"(?!.*(?:receiv|test|analy)).*(?:sampl|taken|drawn|nahme|채취)", re.IGNORECASE)


def date_columns(header: Header, given: Heading | None = None) -> list[Heading]:
    """Return the columns of dates. Bare numbers count where the user, the heading or their 8 digits say so."""

    def holds_dates(heading: Heading) -> bool:
        first = header.line is None and heading.at == 0
        # A tag's times may have no heading, or one such as t2.
        is_next = header.line is not None and bool(re.fullmatch(r"#\d+|[tT]\d+", heading.name))
        is_next = is_next and all(len(cell) > 7 for cell in header.sample(heading, 3))
        bare = heading == given or first or is_next or (_is_named(heading) and name_key(heading.name) != "data")
        return _mostly(header, heading, lambda cell: is_date(cell, bare=bare)) and not is_clock(header, heading)

    def holds_compact_dates(heading: Heading) -> bool:
        return (
            _mostly(header, heading, _COMPACT.fullmatch) and read_stamps(header.sample(heading)).readable.mean() > 0.9
        )

    def is_packed_clock(heading: Heading) -> bool:
        """53015 is a spreadsheet's date, but 05:30:15 where it changes within the dates of another column."""
        cells = set(header.sample(heading))
        is_short = all(len(cell) <= 6 and cell.isdecimal() for cell in cells)
        return is_short and any(len(set(header.sample(other))) < len(cells) for other in dates[:3])

    def keeps_pace(heading: Heading) -> bool:
        """Numbers under any heading are times if they move on within the days of a column of dates."""
        cells = header.sample(heading, 3)
        if len(set(cells)) < 2 or not all(is_date(cell, bare=True) and not is_date(cell) for cell in cells):
            return False
        days, known = (read_stamps(header.sample(h, _SAMPLE_ROWS)).days for h in (heading, dates[0]))
        is_within = days[0, 0] != NO_DAY and (np.abs(known - days[0, 0]) <= 1).any()
        return bool(is_within and 0 <= np.diff(days[0]).min() <= np.ptp(days) <= 30)

    dates = list(filter(holds_dates, header.headings))
    dates = [heading for heading in header.headings if dates and (heading in dates or keeps_pace(heading))]
    return [h for h in dates if not is_packed_clock(h)] or list(filter(holds_compact_dates, header.headings))


def is_clock(header: Header, heading: Heading) -> bool:
    if _mostly(header, heading, lambda cell: _CLOCK.fullmatch(bare := _DAY_ZERO.sub("", cell)) and not is_date(bare)):
        return True
    # 10.30.00 is spelled like a date, but not for long is a column of such times a column of dates.
    return _mostly(header, heading, _DOTTED.fullmatch) and read_stamps(header.sample(heading)).readable.mean() < 0.75


def is_date_alone(header: Header, heading: Heading) -> bool:
    return not any(has_clock(_MIDNIGHT.sub("", cell)) for cell in header.sample(heading))


def _mostly(header: Header, heading: Heading, test: Callable[[str], object]) -> bool:
    cells = (cell for cell in header.sample(heading) if _DIGIT.search(cell) or HALF_DAY.fullmatch(cell))
    results = [bool(test(cell)) for cell in islice(cells, _SAMPLE_ROWS)]
    return bool(results) and 2 * sum(results) >= len(results)


def _is_named(heading: Heading) -> bool:
    return any(map(names_time, heading.texts)) or name_key(heading.name) in ("tstamp", "stamp")


def find_time(path: Path, header: Header, options: Options) -> list[Heading]:
    """Return the column with the date, then any with the time of day and with AM or PM."""
    given = header.named(path, options.time_column) if options.time_column else None
    mostly = partial(_mostly, header)

    def is_named(heading: Heading) -> bool:
        return heading == given or _is_named(heading)

    clocks = [heading for heading in header.headings if is_clock(header, heading)]
    dates = date_columns(header, given)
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
    if options.lab:
        dates = [heading for heading in dates if _DATE_OF_SAMPLING.match(heading.name)] or dates
    for prefer in (is_named, lambda h: mostly(h, has_clock), lambda h: name_key(h.name) in PLAIN_TIME_NAMES):
        dates = list(filter(prefer, dates)) or dates
    if len({tuple(header.sample(heading)) for heading in dates}) > 1:
        raise InputError(f"{path}: several columns hold times: {listed(dates)}. Pass --time COLUMN.")
    date = dates[0]
    if not is_date_alone(header, date):
        return [date]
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
    return [date, *clocks, *[h for h in header.headings if mostly(h, HALF_DAY.fullmatch)][:1]]


def time_cells(block: Block, columns: Sequence[Heading]) -> list[str]:
    """Return each row's date and time as one text."""
    dates, *others = (block.columns[heading.at] for heading in columns)
    if not others:
        return dates
    days = {cell: _MIDNIGHT.sub("", cell).strip() for cell in set(dates)}
    # A date whose time is missing is not midnight.
    clocks = {cell: _DAY_ZERO.sub("", cell).strip() or "?" for cell in set(others[0])}
    parts: tuple[Iterable[str], ...] = map(days.__getitem__, dates), map(clocks.__getitem__, others[0]), *others[1:]
    if in_utc := {cell for cell in days if (found := _MIDNIGHT.search(cell)) and found[1]}:
        parts = *parts, ["Z" * (cell in in_utc) for cell in dates]
    return list(map(" ".join, zip(*parts, strict=True)))

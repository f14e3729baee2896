"""Finding the header below a preamble, and the columns that hold the time."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from agewatch_drivers.errors import InputError, suggest
from agewatch_drivers.readings import excerpt
from agewatch_drivers.tables.dates import has_clock, is_date, read_stamps
from agewatch_drivers.tables.grid import Block, Grid, Row
from agewatch_drivers.tables.layout import Options
from agewatch_drivers.tables.names import Heading, name_key, names_time

_NUMERIC = re.compile(r"[(+\-−]?[.,]?\d[\d.,' \xa0eE+\-)]*(?:°?[A-Za-z%℃℉]{1,4})?")
_CLOCK = re.compile(r"(?:\D{2} ?)?\d\d?(?::\d\d|시).{0,20}|\d\d? ?[ap]m", re.IGNORECASE)
_HALF = re.compile(r"[ap]\.?m\.?|오전|오후", re.IGNORECASE)
# A spreadsheet gives a date a time of day, and a time of day a date.
_MIDNIGHT = re.compile(r"[ T](?:0?0:00(?::00(?:\.0+)?)?|12:00(?::00)? AM)\s*$")
_DAY_ZERO = re.compile(r"^\s*(?:1899-12-3[01]|1900-01-0[01])[ T]")
_PLAIN_TIME_NAMES = ("time", "timestamp", "datetime", "date")
_SAMPLE_ROWS = 30


@dataclass(frozen=True)
class Header:
    line: int | None
    """None if the file has no header."""
    cells: list[str]
    headings: list[Heading]
    preamble: list[str]
    body: list[Row]
    """What the head of the file has below the header."""

    def sample(self, heading: Heading) -> list[str]:
        return [row.cells[heading.at] for row in self.body if any(row.cells[heading.at : heading.at + 1])]

    def has_numbers(self, heading: Heading) -> bool:
        return any(map(_NUMERIC.fullmatch, self.sample(heading)))

    def find(self, path: Path, name: str) -> Heading | None:
        """Return the column that a user names: exactly, or else without case, spacing and unit, or else as `#3`."""
        name, key = " ".join(name.split()), name_key(name)
        tests: tuple[Callable[[Heading], object], ...] = (
            lambda heading: heading.name == name,
            lambda heading: name in (f"#{heading.at + 1}", None if self.line else str(heading.at + 1)),
            lambda heading: key and name_key(heading.name) == key,
            lambda heading: key and heading.texts and heading.labels[0].stem == key,
            lambda heading: key and (key in map(name_key, heading.texts) or heading.is_one_of([key])),
        )
        for test in tests:
            if len(found := list(filter(test, self.headings))) > 1:
                raise InputError(f"{path}: several columns are named {name}: {listed(found)}. Name one of them.")
            if found:
                return found[0]
        return None

    def named(self, path: Path, name: str) -> Heading:
        if found := self.find(path, name):
            return found
        raise InputError(f"{path}: has no column {name}. {suggest(name, (excerpt(h.name) for h in self.headings))}")


def listed(headings: Sequence[Heading]) -> str:
    """Name columns for a message, by their places too where their names are alike."""
    alike = len({heading.name for heading in headings}) < len(headings)
    names = [f'#{h.at + 1} ("{excerpt(h.name)}")' if alike else f'"{excerpt(h.name)}"' for h in headings[:12]]
    return ", ".join(names) + (f" and {len(headings) - 12} more" if len(headings) > 12 else "")


def find_header(grid: Grid, is_wanted: Callable[[str], bool], options: Options) -> Header:
    """The header is the row that best names the rows of values below it."""
    head = grid.head
    dated = [{at for at, cell in enumerate(row.cells) if is_date(cell)} for row in head]
    numbered = [{at for at, cell in enumerate(row.cells) if _NUMERIC.fullmatch(cell)} for row in head]
    full = [len(dates | numbers) > 1 and bool(dates) for dates, numbers in zip(dated, numbered, strict=True)]
    best, best_score = None, (0, 0, 0)
    for index, (_, cells) in enumerate(head):
        words = [at for at, cell in enumerate(cells) if cell and at not in numbered[index]]
        if dated[index] or not words or 2 * len(words) < len(numbered[index]) * (not any(map(names_time, cells))):
            continue
        below = range(index + 1, min(index + 12, len(head)))
        if not (values := set().union(*(numbered[row] | dated[row] for row in below))):
            continue
        # A row below the first readings is a note or a footer.
        if index > 1 and all(full[index - 2 : index]) and not any(map(names_time, cells)):
            continue
        timed = any(
            (names_time(cells[at]) or name_key(cells[at]) == name_key(options.time_column or "\0"))
            and any(is_date(cell, bare=True) for row in below for cell in head[row].cells[at : at + 1])
            for at in words
        )
        covered = sum(bool(cells[at]) for at in values if at < len(cells))
        score = timed and covered > 1, sum(is_wanted(cell) for cell in cells if cell) * (covered > 1), covered
        if score > best_score and (covered > 1 or len(values) == 1):
            best, best_score = index, score
    if not any(numbered):
        raise InputError(f"{grid.path}: has no rows of numbers.")
    if best is None:
        start = full.index(True) if any(full) else 0
        width = max(len(row.cells) for row in head[start:])
        return Header(None, [], [Heading.of(at, []) for at in range(width)], _lines(head[:start]), head[start:])
    start = best + 1
    while start < len(head) and _is_label_row(head[best].cells, head[start].cells, dated[start], numbered[start]):
        start += 1
    rows = [row.cells for row in head[best:start]]
    above = head[best - 1].cells if best and head[best - 1].line == head[best].line - 1 else []
    width = max(at + 1 for cells in rows for at, cell in enumerate(cells) if cell)
    if not any(above[1:]) or dated[best - 1] or numbered[best - 1]:
        above = []
    headings, group = [], ""
    for at in range(width):
        over, *texts = (cells[at] if at < len(cells) else "" for cells in (above, *rows))
        # A merged cell is saved in the first of its columns.
        group = (over if above else texts[0]) or group
        headings.append(Heading.of(at, texts if any(texts) else [over], group))
    return Header(head[best].line, head[best].cells, headings, _lines(head[:best]), head[start:])


def _is_label_row(names: list[str], cells: list[str], dated: set[int], numbered: set[int]) -> bool:
    """Tell whether a row between the header and the readings gives units, serial numbers and the like."""
    if dated or not numbered:
        return not dated
    untimed = [not cell for name, cell in zip(names, cells, strict=False) if names_time(name)]
    return bool(untimed) and all(untimed) and bool(cells[0]) and 0 not in numbered


def _lines(rows: list[Row]) -> list[str]:
    return [" ".join(filter(None, row.cells))[:500] for row in rows]


def find_time(path: Path, header: Header, options: Options) -> list[Heading]:
    """Return the column with the date, then any with the time of day and with AM or PM. With --at there are none."""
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
            f"{path}: no column holds dates. Pass --time COLUMN, or --at TIME if all rows are of one time."
        )
    for prefer in (is_named, lambda h: mostly(h, has_clock), lambda h: name_key(h.name) in _PLAIN_TIME_NAMES):
        dates = list(filter(prefer, dates)) or dates
    if len({tuple(header.sample(heading)) for heading in dates}) > 1:
        raise InputError(f"{path}: several columns hold times: {listed(dates)}. Pass --time COLUMN.")
    date = dates[0]
    if any(has_clock(_MIDNIGHT.sub("", cell)) for cell in header.sample(date)):
        return [date]
    clocks = clocks or [
        heading
        for heading in header.headings
        if heading not in dates and heading.is_one_of(("time", "hour", "시간", "시각")) and header.has_numbers(heading)
    ]
    clocks = [given] if given in clocks else list(filter(is_named, clocks)) or clocks
    if len(clocks) > 1:
        raise InputError(f"{path}: several columns hold a time of day: {listed(clocks)}. Pass --time COLUMN.")
    return [date, *clocks, *(h for h in header.headings if clocks and mostly(h, _HALF.fullmatch))][:3]


def time_cells(block: Block, columns: Sequence[Heading]) -> list[str]:
    """Return each row's date and time as one text."""
    dates, *others = (block.columns[heading.at] for heading in columns)
    if not others:
        return dates
    days = {cell: _MIDNIGHT.sub("", cell).strip() for cell in set(dates)}
    # A date whose time is missing is not midnight.
    clocks = {cell: _DAY_ZERO.sub("", cell).strip() or "?" for cell in set(others[0])}
    parts = map(days.__getitem__, dates), map(clocks.__getitem__, others[0]), *others[1:]
    return list(map(" ".join, zip(*parts, strict=True)))

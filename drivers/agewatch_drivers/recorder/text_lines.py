"""Plain text dumps, from lines to the cells of each change. Nothing here does I/O."""

import re
from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

from agewatch_drivers.readings import excerpt
from agewatch_drivers.tables import dates

MAX_LINE_CHARS = 200
TITLE = re.compile(r"\W*recorder[\W_]*dump\b\W*(.*?)[\s,;|\"']*", re.IGNORECASE)

_END = re.compile(r"\W*end(?: of (?:dump|data))?(?:\W+(?:at |time\W+)?(?=\w)(.*\d.*)|\W*)", re.IGNORECASE)
UNIT = r"(?:°\s?|deg\s?)?[CF]|K|℃|℉"
_CELL = re.compile(r'\s*"[^"]*"\s*|[^,]+')
_LAST_WORD = re.compile(rf"(.*?)\s+(\S+(?:\s(?:{UNIT}))?)", re.IGNORECASE)
_LINE_NUMBER = re.compile(r"\d{1,8}[.:)]? +")
# The first half of a value with a decimal comma, which would pass for an hour or an offset.
_STRAY = re.compile(r"\s[+-]?\d\d?$")
_HEADING_LINES = 50


class Change(NamedTuple):
    line: int
    text: str
    time: str
    """Empty where the line cannot be read."""
    value: str = ""


@dataclass
class Dump:
    recorder: str = ""
    heading: deque[str] = field(default_factory=lambda: deque(maxlen=_HEADING_LINES))
    changes: list[Change] = field(default_factory=list)
    end: Change | None = None


class Collector:
    """Lines into dumps. A title starts a new dump, and `END` finishes one."""

    def __init__(self) -> None:
        self.dump = Dump()

    def feed(self, line: int, text: str, *, damaged: bool = False) -> Dump | None:
        """Take a line, and return the dump that it finishes."""
        text, dump = text.strip(" \t\r\n\0\x1a\ufeff"), self.dump
        if damaged or len(text) > MAX_LINE_CHARS:
            dump.changes.append(Change(line, excerpt(text), ""))
        elif title := TITLE.fullmatch(text):
            self.dump = Dump(excerpt(title[1]))
            return dump if dump.changes else None
        elif end := _END.fullmatch(text):
            dump.end = Change(line, text, " ".join(_cells(end[1]))) if end[1] else None
            self.dump = Dump()
            return dump if dump.changes else None
        elif (change := _change(line, text)).time or text.lstrip("\"'")[:1].isdigit():
            dump.changes.append(change)
        elif not any(change.time for change in dump.changes[-_HEADING_LINES:]):
            dump.heading.extend([text] if re.search(r"\w", text) else [])
        elif text.strip(" \t,;|\"'-=`\f") and text not in dump.heading and not text.startswith("#"):
            dump.changes.append(change)
        return None

    def cut(self, *, unbroken: bool = False) -> Dump | None:
        """Return the changes so far. Later ones have the same heading and, if `unbroken`, carry on from these."""
        dump = self.dump
        self.dump = Dump(dump.recorder, dump.heading.copy(), dump.changes[-1:] if unbroken else [])
        return dump if dump.changes else None


def _cells(text: str) -> list[str]:
    separator = next((mark for mark in "\t;|" if mark in text), None)
    cells = text.split(separator) if separator else _CELL.findall(text)
    return [bare for cell in cells if (bare := cell.strip().strip("\"'").strip())]


def _change(line: int, text: str) -> Change:
    cells = _cells(text)
    splits = [(" ".join(cells[:-1]), cells[-1])] if len(cells) > 1 else []
    if words := _LAST_WORD.fullmatch(text):
        splits.append((words[1], words[2]))
    for time, value in splits:
        numbered = _LINE_NUMBER.match(time)
        for spelled in (time, time[numbered.end() :]) if numbered else (time,):
            # A shorter number may be a count of seconds or samples, and must not pass for a spreadsheet's date.
            unix = spelled[:9].isdigit() and len(spelled) >= 9
            if ":" not in value and not _STRAY.search(spelled) and dates.is_date(spelled, bare=unix):
                return Change(line, text, spelled, value)
    return Change(line, text, "")

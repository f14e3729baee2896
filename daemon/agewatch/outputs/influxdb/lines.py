"""Rows as line protocol. Numbers are always floats, since a field keeps its first type, and never NaN or infinite."""

import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from agewatch.assets.model import Rows

# A line break would end the line, and a backslash in a tag can swallow the separator after it.
_BREAKS = {ord("\n"): " ", ord("\r"): " "}
_NAME = {ord(char): f"\\{char}" for char in ", ="} | dict.fromkeys(map(ord, "\n\r\t"), "\\ ") | {ord("\\"): "/"}
_TEXT = {ord('"'): '\\"', ord("\\"): "\\\\"} | _BREAKS
_END_OF_SERIES = re.compile(rb"(?<!\\) ")

# Each cell is a Python object for a while.
_ROWS_AT_ONCE = 500

_encode = msgspec.json.Encoder().encode


def to_lines(measurement: str, tags: Mapping[str, str], rows: Rows) -> list[bytes]:
    """Return a line for each row that has a value, in order of time."""
    count = len(rows.times)
    if not count or not rows.fields:
        return []
    if count > _ROWS_AT_ONCE:
        pieces = [slice(start, start + _ROWS_AT_ONCE) for start in range(0, count, _ROWS_AT_ONCE)]
        parts = (Rows(rows.times[at], {name: one[at] for name, one in rows.fields.items()}, rows.tags) for at in pieces)
        return [line for part in parts for line in to_lines(measurement, tags, part)]
    pairs = sorted({**tags, **rows.tags}.items())
    series = b",".join([_name(measurement), *(_name(key) + b"=" + _name(value) for key, value in pairs if value)])
    numeric = [name for name, column in rows.fields.items() if column.dtype != object]
    textual = [name for name in rows.fields if name not in numeric]
    names = [_name(name) for name in numeric + textual]

    # One call to the JSON encoder spells all the numbers, several times faster than repr(), and NaN as null.
    cells: list[Any] = []
    if numeric:
        matrix: NDArray[np.float64] = np.array([rows.fields[name] for name in numeric], np.float64)
        spelled = _encode(matrix.ravel().tolist())[1:-1].split(b",")
        cells += [spelled[start : start + count] for start in range(0, len(spelled), count)]
    cells += [list(map(_text, rows.fields[name].tolist())) for name in textual]
    cells.append(rows.times.tolist())

    start = series.replace(b"%", b"%%") + b" "
    template = start + b",".join(name.replace(b"%", b"%%") + b"=%b" for name in names) + b" %d000"
    if not any(b"null" in column for column in cells[:-1]):
        return [template % row for row in zip(*cells, strict=True)]
    lines = []
    for row in zip(*cells, strict=True):
        if b"null" not in row:
            lines.append(template % row)
        elif fields := [name + b"=" + cell for name, cell in zip(names, row, strict=False) if cell != b"null"]:
            lines.append(b"%b %b %d000" % (series, b",".join(fields), row[-1]))
    return lines


def point(
    measurement: str, tags: Mapping[str, str], fields: Mapping[str, float | str | None], time_us: int
) -> list[bytes]:
    """Return the line of a single point, or nothing if it has no value."""
    columns = {
        name: np.array([value], object if isinstance(value, str) else np.float64)
        for name, value in fields.items()
        if value is not None
    }
    return to_lines(measurement, tags, Rows(np.array([time_us]), columns))


def time_of(line: bytes) -> int:
    """Return a line's time in microseconds."""
    return int(line.rpartition(b" ")[2]) // 1000


def made_distinct(lines: list[bytes], present_us: int) -> list[bytes]:
    """Return the last line of each point, moved by a nanosecond for each millisecond of its age.

    A point that is stated again later then follows the earlier version instead of overwriting it.
    """
    latest = {(_END_OF_SERIES.split(line, 1)[0], time_of(line)): line for line in lines}
    return [
        b"%b %d" % (line.rpartition(b" ")[0], time_us * 1000 + (present_us - time_us) // 1000)
        for (_, time_us), line in latest.items()
    ]


@lru_cache(maxsize=4096)
def _name(name: str) -> bytes:
    return name.translate(_NAME).encode()


@lru_cache(maxsize=256)
def _text(text: str | None) -> bytes:
    return b"null" if text is None else b'"%b"' % text.translate(_TEXT).encode()

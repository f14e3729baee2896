"""Bytes into lines.

A line counts only once its terminator has come, however long that takes: `61.5` cut to `6` looks valid. CR, LF and
CR LF all end a line. The buffer is capped, and after an overlong line the next one is read as usual.
"""

import re
from typing import NamedTuple

MAX_LINE_BYTES = 65536

_ENDS = re.compile(rb"[\r\n]+")


class Line(NamedTuple):
    raw: bytes
    problem: str | None = None
    """Why the line must not be decoded; `raw` is then only its start."""


class LineFramer:
    def __init__(self, limit: int = MAX_LINE_BYTES) -> None:
        self._limit = limit
        self._start = b""

    @property
    def unfinished(self) -> bytes:
        return self._start

    def feed(self, data: bytes) -> list[Line]:
        """Return the lines that `data` completes, without the empty ones."""
        pieces = _ENDS.split(data)
        pieces[0] = self._start + pieces[0]
        self._start = pieces.pop()[: self._limit + 1]
        return [
            Line(piece)
            if len(piece) <= self._limit
            else Line(piece[: self._limit], f"the line is longer than {self._limit:,} bytes")
            for piece in pieces
            if piece
        ]

    def close(self) -> list[Line]:
        """Return the line that the end of the connection cut short, if there is one."""
        start, self._start = self._start, b""
        return [Line(start, "the connection ended in the middle of the line")] if start.strip() else []

"""The values that are served, and how far each can be trusted at this moment."""

import math
import time
from enum import IntEnum
from typing import NamedTuple

from agewatch.extension import STALLED_S
from agewatch.scada.settings import Point
from agewatch_drivers.times import now_us


class Quality(IntEnum):
    GOOD = 0
    UNKNOWN = 1
    STALE = 2
    DOUBTED = 3
    OVERFLOW = 4


class Value(NamedTuple):
    number: float = math.nan
    quality: Quality = Quality.UNKNOWN
    good_until_us: float = math.inf


class Board:
    def __init__(self) -> None:
        self.values: dict[Point, Value] = {}
        self.current_at = time.monotonic()
        """When both the ledger and these values were last known to be kept up, by `time.monotonic`."""

    def read(self, point: Point, limits: tuple[float, float], *, whole: bool) -> tuple[float, Quality]:
        """Return a point in counts of its scale, or 0 with the reason why there is no number to give."""
        number, quality, good_until_us = self.values.get(point, Value())
        if quality != Quality.UNKNOWN and (now_us() >= good_until_us or time.monotonic() - self.current_at > STALLED_S):
            quality = Quality.STALE
        if quality != Quality.GOOD:
            return 0, quality
        counts = number / point.scale
        if whole and math.isfinite(counts):
            # A rating that is rounded up may not be carried.
            counts = math.floor(counts + 1e-6) if point.path[0] == "ratings" else round(counts)
        return (counts, quality) if limits[0] <= counts <= limits[1] else (0, Quality.OVERFLOW)

"""What every driver produces. Times are whole microseconds since 1970 UTC."""

import math
from enum import StrEnum
from numbers import Real
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from agewatch_drivers.arrays import as_times, as_values

Times = NDArray[np.int64]
Values = NDArray[np.float64]

EXCERPT_CHARS = 200


class Reading(msgspec.Struct, array_like=True, gc=False, frozen=True):
    """One value of one channel. Its identity is (asset, channel, time_us)."""

    asset: str
    channel: str
    time_us: int
    value: float
    until_us: int = 0
    """The sender vouches that the channel has no gap before this time, whatever the asset's `max_gap`.

    The same reading may be sent again with a later `until_us`; the latest stands.
    """


def end_of_signal(asset: str, channel: str, time_us: int) -> Reading:
    """Return the mark that a channel has no value from this time until its next reading."""
    return Reading(asset, channel, time_us, math.nan)


class Series(NamedTuple):
    """The readings of one channel as columns, with the meanings of `Reading`."""

    times: Times
    values: Values
    until: Times

    @classmethod
    def of(cls, times: object, values: object, until: object = None) -> "Series":
        """Times are microseconds, or dates and times of any type, in UTC if they have no zone. Raise ValueError."""
        stamps, numbers = _microseconds(times), np.asanyarray(values)
        if numbers.dtype != np.float64 or type(numbers) is not np.ndarray:
            numbers = as_values(numbers)
        vouched = np.zeros(len(stamps), np.int64) if until is None else _microseconds(until)
        if not len(stamps) == len(numbers) == len(vouched):
            raise ValueError(f"{len(stamps):,} times need as many values, and as many of `until` if it is given.")
        return cls(stamps, numbers, vouched)

    def take(self, index: slice | NDArray[np.bool_] | NDArray[np.intp]) -> "Series":
        return Series(self.times[index], self.values[index], self.until[index])

    def followed_by(self, other: "Series") -> "Series":
        return Series(
            np.concatenate((self.times, other.times)),
            np.concatenate((self.values, other.values)),
            np.concatenate((self.until, other.until)),
        )


def _microseconds(times: object) -> Times:
    items = np.asarray(times)
    if items.dtype.kind == "O" and all(isinstance(item, Real) for item in items):
        items = np.array(items.tolist())
    if items.dtype.kind in "iu" or not items.size or (items.dtype.kind == "f" and np.isfinite(items).all()):
        return items.astype(np.int64, copy=False)
    return as_times(items)


class Reason(StrEnum):
    """Why something was set aside."""

    UNPARSABLE = "unparsable"
    NOT_A_NUMBER = "not_a_number"
    BAD_QUALITY = "bad_quality"
    UNKNOWN_ASSET = "unknown_asset"
    UNKNOWN_CHANNEL = "unknown_channel"
    FUTURE = "future"
    TOO_OLD = "too_old"
    CONFLICT = "conflict"
    REPLACED = "replaced"
    OUT_OF_RANGE = "out_of_range"
    RATE_OF_CHANGE = "rate_of_change"
    DAMAGED_STORE = "damaged_store"
    EXCLUDED = "excluded"
    GAP = "gap"


class Rejected(msgspec.Struct, array_like=True, gc=False, frozen=True):
    """Input that did not become a good reading. Two with the same place, time, value and payload count once."""

    reason: Reason
    detail: str
    asset: str = ""
    channel: str = ""
    time_us: int | None = None
    value: float | None = None
    payload: str = ""
    source: str = ""
    until_us: int = 0


class Batch(msgspec.Struct):
    """What decoders fill, and what is committed as a whole."""

    readings: list[Reading] = []
    rejected: list[Rejected] = []
    memos: dict[str, bytes] = {}
    """State that a source must find again after a restart, saved with the readings that it belongs to."""

    def __len__(self) -> int:
        return len(self.readings) + len(self.rejected) + len(self.memos)


def excerpt(raw: bytes | str) -> str:
    """Return the start of foreign input as printable text, with control characters spelled out."""
    start = raw[: EXCERPT_CHARS + 1]
    text = start.decode("utf-8", "backslashreplace") if isinstance(start, bytes) else start
    if not text.isprintable():
        text = "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
    return text if len(text) <= EXCERPT_CHARS else text[:EXCERPT_CHARS] + "…"

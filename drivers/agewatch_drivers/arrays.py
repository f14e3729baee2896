"""Times and numbers as programs hold them: in lists, NumPy arrays or pandas columns, of any type and unit."""

from datetime import UTC, date, tzinfo
from typing import Any

import numpy as np
from numpy.typing import NDArray

from agewatch_drivers.times import parse_time


def as_times(column: object, zone: tzinfo = UTC) -> NDArray[np.int64]:
    """Return microseconds since 1970 UTC. Raise ValueError, naming the item, for one that is no time.

    Numbers are Unix times, and `zone` is for times that have none.
    """
    items = np.asarray(column)
    if items.dtype.kind == "m":
        raise ValueError("holds lengths of time, not times. Add the time that they count from.")
    if items.dtype.kind == "M":
        # This unit also makes each item a datetime, where nanoseconds would make it a bare number.
        items = items.astype("datetime64[us]")
        if zone is UTC and not np.isnat(items).any():
            return items.astype(np.int64)
    times = np.empty(len(items), np.int64)
    for index, item in enumerate(items.tolist()):
        if isinstance(item, np.generic):
            item = (item.astype("datetime64[us]") if isinstance(item, np.datetime64) else item).item()
        if _is_missing(item):
            raise ValueError(f"item {index} has no time. Give it one, or leave that row out.")
        try:
            times[index] = parse_time(item.isoformat() if isinstance(item, date) else item, zone)
        except ValueError as error:
            raise ValueError(f"item {index} is {item!r}: {error}.") from None
    return times


def as_values(column: object) -> NDArray[np.float64]:
    """Return numbers, with NaN for what is missing. Raise ValueError, naming the item, for anything else."""
    items = np.asarray(column)
    if items.dtype.kind in "Mmc":
        raise ValueError(f"holds {items.dtype}, not plain numbers.")
    if items.dtype.kind in "biuf":
        values = items.astype(np.float64)
    else:
        values = np.empty(len(items))
        for index, item in enumerate(items.tolist()):
            try:
                values[index] = np.nan if _is_missing(item) else float(item)
            except (TypeError, ValueError, OverflowError):
                raise ValueError(f"item {index} is {item!r}, which is not a number. Write None for none.") from None
    if isinstance(column, np.ma.MaskedArray):
        values[np.ma.getmaskarray(column)] = np.nan
    return values


def shortest_decimal(value: float) -> float:
    """Return the shortest decimal that has the same 32 bits as a float: 61.3 for 61.29999923706055."""
    return float(str(np.float32(value)))


def _is_missing(item: Any) -> bool:
    try:
        return item is None or bool(item != item) or (isinstance(item, str) and not item.strip())
    except TypeError:
        # pandas.NA is neither equal to itself nor unequal.
        return True

"""Lengths of time as plain numbers. NumPy would cast a timedelta64 to a count of whichever unit it happens to have."""

from datetime import timedelta

import numpy as np

from agewatch.physics import HOURS_A_YEAR, ArrayLike, Floats


def as_hours(lengths: ArrayLike, name: str) -> Floats:
    """Return hours, from numbers of hours or any kind of timedelta. Raise ValueError for a negative one."""
    hours = _counted(lengths, name, 1.0)
    if hours.size and hours.min() < 0:
        raise ValueError(f"{name} has a negative length of time. Put the rows in order of time.")
    return hours


def as_years(lengths: ArrayLike, name: str) -> Floats:
    """Return years, from numbers of years or any kind of timedelta."""
    return _counted(lengths, name, HOURS_A_YEAR)


def as_plain(lengths: ArrayLike, name: str) -> Floats:
    """Return numbers whose unit only the caller knows, so that a timedelta cannot be converted to it."""
    if (items := np.asarray(lengths)).dtype.kind in "mM":
        raise ValueError(f"{name} is {items.dtype}. Give plain numbers, in the unit of the other arguments.")
    return items.astype(np.float64, copy=False)


def _counted(lengths: ArrayLike, name: str, unit_h: float) -> Floats:
    items = np.asarray(lengths)
    if items.dtype.kind == "O" and all(isinstance(item, timedelta) for item in items.flat):
        items = items.astype("timedelta64[us]")
    if items.dtype.kind == "M":
        raise ValueError(f"{name} holds times, not lengths of time. Pass their differences.")
    if items.dtype.kind == "m":
        return np.asarray(items.astype("timedelta64[us]") / np.timedelta64(1, "h") / unit_h)
    return items.astype(np.float64, copy=False)

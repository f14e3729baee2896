"""New readings into stored ones, by identity: the same value again is a repeat, and another value a conflict."""

from typing import NamedTuple

import numpy as np

from agewatch_drivers.readings import Series, Values

# The same reading can come through two unit conversions, which differ in the last bits.
_SAME = 1e-12


class Merged(NamedTuple):
    series: Series
    changed_from_us: int | None
    stored: int
    refused: Series
    """New readings that lost to another value."""
    refused_for: Values
    displaced: Series
    """Stored readings that `replace` put aside."""
    displaced_by: Values


_NO_SERIES = Series.of((), ())


def merge(old: Series | None, new: Series, *, replace: bool = False) -> Merged:
    """Merge `new`, which is in order of arrival, into `old`, which is in order of time.

    The first value to arrive stands, or with `replace` the first in `new`. Any value beats an end-of-signal mark.
    """
    old = old or _NO_SERIES
    if (not len(old.times) or old.times[-1] < new.times[0]) and (new.times[1:] > new.times[:-1]).all():
        nothing = _NO_SERIES, _NO_SERIES.values
        return Merged(old.followed_by(new), int(new.times[0]), len(new.times), *nothing, *nothing)

    both = new.followed_by(old) if replace else old.followed_by(new)
    order = np.lexsort((np.isnan(both.values), both.times))
    both = both.take(order)
    is_new = order < len(new.times) if replace else order >= len(old.times)
    leads = np.concatenate(([True], both.times[1:] != both.times[:-1]))
    series = Series(both.times[leads], both.values[leads], np.maximum.reduceat(both.until, np.flatnonzero(leads)))
    standing = series.values[np.cumsum(leads) - 1]
    differs = ~np.isclose(both.values, standing, rtol=_SAME, atol=0) & ~np.isnan(both.values)

    known = series.times.searchsorted(old.times)
    fresh = np.ones(len(series.times), np.bool_)
    fresh[known] = ~np.isclose(series.values[known], old.values, rtol=_SAME, atol=0, equal_nan=True)
    changed = fresh.copy()
    changed[known] |= series.until[known] != old.until
    refused, displaced = differs & is_new, differs & ~is_new
    return Merged(
        series,
        int(series.times[changed][0]) if changed.any() else None,
        int(fresh.sum()),
        both.take(refused),
        standing[refused],
        both.take(displaced),
        standing[displaced],
    )

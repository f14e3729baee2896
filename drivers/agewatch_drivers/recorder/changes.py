"""What every dump format has in common: changes that vouch for the time between them."""

from collections.abc import Iterator

import numpy as np

from agewatch_drivers.readings import Reading, Series, Times, Values


def vouching(times: Times, values: Values) -> Series:
    """Return changes in order of time as readings, each of which holds until the next.

    Vouching only that far means that a change which is screened out leaves a gap. NaN is a time without a value.
    """
    until = np.zeros(len(times), np.int64)
    until[:-1] = times[1:]
    return Series(times, values, np.where(np.isnan(values), 0, until))


def as_readings(asset: str, channel: str, series: Series) -> Iterator[Reading]:
    for time_us, value, until_us in zip(*(column.tolist() for column in series), strict=True):
        yield Reading(asset, channel, time_us, value, until_us)

"""A device's counter, turned into a total that survives wraps, resets, replacements and wild readings.

The first reading adds nothing. A later one adds its step if the device could have made that step in the time. Any other
reading is a break: it adds at most what the counter usually would have, and the count goes on from it. The reading
before is kept, so if the counter returns there, the break is taken back as a glitch.
"""

from typing import NamedTuple

import msgspec

from agewatch_drivers.times import DAY_US

_WRAPS = sorted([2**15, 2**16, 2**31, 2**32, *(10**digits for digits in range(3, 10))])
# From this size, a step must also suit the counter's own past.
_LARGE_STEP = 1000
# Until it has a past, a counter is taken to have run for a week at a tenth of its highest rate.
_ASSUMED_DAYS, _ASSUMED_SHARE = 7, 0.1


class Pace(NamedTuple):
    """How a working counter can move."""

    per_day: float
    at_once: float = 50
    """What it may add beyond `per_day`, however close two readings are."""
    wraps_at: int | None = None
    """The first value that it cannot show. None tries the usual widths."""
    regular: bool = True
    """False for a sum such as I²t, where one step can exceed all the others, so that its past is no guide."""


class Mark(msgspec.Struct, frozen=True, array_like=True):
    time_us: int
    value: float
    total: float = 0.0
    breaks: int = 0
    """Resets and jumps so far, across which steps may have been missed."""
    tentative: bool = False
    """Whether it wrapped or broke to reach this value."""


class Counter(msgspec.Struct, frozen=True, array_like=True):
    first_us: int
    latest: Mark
    earlier: Mark | None = None


def read(counter: Counter | None, time_us: int, value: float, pace: Pace, *, confirmed: bool = False) -> Counter:
    """Return a counter after one more reading. A rise that someone has `confirmed` counts whatever its size."""
    if counter is None:
        return Counter(time_us, Mark(time_us, value))
    latest, earlier = counter.latest, counter.earlier
    if value == latest.value:
        return Counter(counter.first_us, msgspec.structs.replace(latest, time_us=time_us), earlier)

    starts = [latest]
    # A fall to nearer 0 than to the earlier value is a reset, and no sign that the latest value was wild.
    if earlier and (latest.tentative or value < min(latest.value, 2 * earlier.value)):
        starts.append(earlier)
    for start in sorted(starts, key=lambda mark: value - mark.value):
        step = value - start.value
        if step >= 0 and (confirmed or _is_possible(step, counter, start, time_us, pace)):
            return Counter(counter.first_us, Mark(time_us, value, start.total + step, start.breaks), start)

    most = _usual_step(counter, latest, time_us, pace) * 2 + pace.at_once if pace.regular else 0
    wraps_at = pace.wraps_at or next((size for size in _WRAPS if size > latest.value), 0)
    if value < latest.value < wraps_at and (step := wraps_at - latest.value + value) <= most:
        mark = Mark(time_us, value, latest.total + step, latest.breaks, tentative=True)
    else:
        since_reset = value if value <= min(most, latest.value / 2) else 0
        mark = Mark(time_us, value, latest.total + since_reset, latest.breaks + 1, tentative=True)
    return Counter(counter.first_us, mark, earlier if latest.tentative else latest)


def _is_possible(step: float, counter: Counter, start: Mark, time_us: int, pace: Pace) -> bool:
    if step > pace.at_once + pace.per_day * (time_us - start.time_us) / DAY_US:
        return False
    return not pace.regular or step < _LARGE_STEP or step <= 5 * _usual_step(counter, start, time_us, pace)


def _usual_step(counter: Counter, start: Mark, time_us: int, pace: Pace) -> float:
    """Return what the counter adds from a mark to a time, at its mean rate so far."""
    days = (start.time_us - counter.first_us) / DAY_US + _ASSUMED_DAYS
    per_day = (start.total + _ASSUMED_SHARE * pace.per_day * _ASSUMED_DAYS) / days
    return per_day * (time_us - start.time_us) / DAY_US

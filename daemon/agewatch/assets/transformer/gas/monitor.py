"""One gas of an on-line monitor: its level, and whether it rises.

The norms for a laboratory's rises would take a monitor's noise for a fault. Here the first reading of every two hours
counts, the level is the median of the last five, and the trend is judged once a day on daily medians. A rise must
exceed a floor, a share of the level and the monitor's own noise. It stands until two weeks of readings have shown none,
so neither a gap nor a sudden fall ends it. A leap, as from an arc, cannot wait for medians: its second reading counts.

Values are kept as whole tenths of a ppm, since the state is saved with every block of readings.
"""

from collections.abc import Collection
from itertools import pairwise
from statistics import median, median_low

import msgspec
import numpy as np
from msgspec.structs import replace

from agewatch.physics.gas_norms import norms
from agewatch_drivers.times import DAY_US, HOUR_US

SLOT_US = 2 * HOUR_US
MONTH_DAYS = 30
FLOORS_PPM = {"h2": 20, "ch4": 10, "c2h6": 10, "c2h4": 10, "c2h2": 1, "co": 100, "co2": 1000}
"""The least rise that counts."""
FEWEST_DAYS = 7

_SLOTS_A_DAY = DAY_US // SLOT_US
_LEVEL_READINGS = 5
_LEVEL_SLOTS = 7 * _SLOTS_A_DAY
_WINDOWS_DAYS = (14, 28)
_KEPT_MONTHS = 14
_CALM_DAYS = 14
_LEAST_SHARE = 0.1
_LEAST_SIGMAS = 6
_FALL_SHARE = 0.2
_SLOW_SHARE = 0.25
_LEAP_FLOORS = 5
_LEAP_SHARE = 0.5
_SIGMA_PER_MAD = 1.4826
_HYDROCARBONS = ("ch4", "c2h6", "c2h4", "c2h2")
_LEAPING = ("h2", *_HYDROCARBONS)
_SEASONAL = ("co", "co2")

Points = tuple[tuple[int, int], ...]
"""The number of a slot, day or month since 1970, and tenths of a ppm."""


class Trace(msgspec.Struct, frozen=True, array_like=True):
    slot: int = -1
    """The slot of the latest reading."""
    recent: Points = ()
    days: Points = ()
    """The medians of the days before the present one, since the trend began."""
    months: Points = ()
    status: int = 1
    """From 1 to 3, by the level alone."""
    rising_days: int = 0
    """How many more days of readings without a rise it takes to end one."""
    rate_ppm_per_year: float | None = None
    fell_day: int = 0
    """When the trend began again after a sudden fall."""
    level: int = 0
    leap: int = 0
    """The latest reading, if it is far above the level and awaits the next."""
    moved_day: int = 0
    """When a reading last differed from the one before."""

    @property
    def ppm(self) -> float:
        return self.level / 10


def read(trace: Trace, gas: str, slot: int, ppm: float) -> Trace:
    """Take a reading. Where it tells nothing, return the very same trace."""
    tenths = round(ppm * 10)
    leap = tenths if _is_leap(trace, gas, slot, tenths) else 0
    if slot == trace.slot and leap == trace.leap:
        # A polled register repeats one analysis, which confirms nothing.
        return trace
    confirmed = min(leap, trace.leap)
    trace = replace(trace if slot == trace.slot else _in_new_slot(trace, gas, slot, ppm), leap=0 if confirmed else leap)
    if not confirmed:
        return trace
    recent = tuple((earlier, max(value, confirmed)) for earlier, value in trace.recent)
    return replace(trace, recent=recent, level=confirmed, rising_days=_CALM_DAYS, rate_ppm_per_year=None)


def recalibrated(trace: Trace) -> Trace:
    """Forget the trend. The level stands until new readings replace it."""
    return Trace(trace.slot, trace.recent[-1:], status=trace.status, level=trace.level, moved_day=trace.moved_day)


def frozen_us(traces: Collection[Trace]) -> int | None:
    """Return since when a monitor whose readings used to vary has repeated itself, if that is too long for chance."""
    moved_day = max(trace.moved_day for trace in traces)
    still_days = max(trace.recent[-1][0] for trace in traces) // _SLOTS_A_DAY - moved_day
    longest = FEWEST_DAYS if sum(trace.level > 0 for trace in traces) >= 3 else MONTH_DAYS
    return moved_day * DAY_US if moved_day and still_days >= longest else None


def is_dead(trace: Trace) -> bool:
    """Tell whether a gas has read 0 for over a week, and that is not believed."""
    return trace.slot - trace.recent[-1][0] > _LEVEL_SLOTS


def is_seldom_read(trace: Trace) -> bool:
    gaps = [later[0] - earlier[0] for earlier, later in pairwise(trace.recent)]
    return min(gaps, default=0) > 2 * _LEVEL_SLOTS


def _is_leap(trace: Trace, gas: str, slot: int, tenths: int) -> bool:
    if gas not in _LEAPING or len(trace.recent) < _LEVEL_READINGS or slot - trace.recent[-1][0] > _LEVEL_SLOTS:
        return False
    return tenths - trace.level > max(_LEAP_FLOORS * 10 * FLOORS_PPM[gas], _LEAP_SHARE * trace.level)


def _in_new_slot(trace: Trace, gas: str, slot: int, ppm: float) -> Trace:
    if _is_dropout(trace, gas, slot, ppm):
        return replace(trace, slot=slot)
    day, tenths = slot // _SLOTS_A_DAY, round(ppm * 10)
    if gas in FLOORS_PPM and trace.recent and trace.recent[-1][0] // _SLOTS_A_DAY != day:
        trace = _judged(_day_closed(trace, day), gas, (day, tenths))
    recent = (*trace.recent, (slot, tenths))
    kept = max(_LEVEL_READINGS, sum(earlier // _SLOTS_A_DAY == day for earlier, _ in recent))
    # Of an even count it takes the lower, so that one stray reading of two raises nothing.
    level = median_low([value for earlier, value in recent[-_LEVEL_READINGS:] if slot - earlier <= _LEVEL_SLOTS])
    moved_day = day if trace.recent and trace.recent[-1][1] != tenths else trace.moved_day
    return replace(trace, slot=slot, recent=recent[-kept:], level=level, moved_day=moved_day)


def _is_dropout(trace: Trace, gas: str, slot: int, ppm: float) -> bool:
    """A failed analysis gives 0. Only a hydrocarbon can truly fall to nothing, and that is believed after a week."""
    if ppm or not trace.recent or trace.ppm <= FLOORS_PPM.get(gas, 0):
        return False
    return gas not in _HYDROCARBONS or slot - trace.recent[-1][0] <= _LEVEL_SLOTS


def _day_closed(trace: Trace, today: int) -> Trace:
    day = trace.recent[-1][0] // _SLOTS_A_DAY
    value = median_low(value for slot, value in trace.recent if slot // _SLOTS_A_DAY == day)
    days, months = (*trace.days, (day, value))[1 - max(_WINDOWS_DAYS) :], trace.months
    if (month := day // MONTH_DAYS) != today // MONTH_DAYS:
        typical = median_low(value for earlier, value in days if earlier // MONTH_DAYS == month)
        months = (*months, (month, typical))[-_KEPT_MONTHS:]
    return replace(trace, days=days, months=months)


def _judged(trace: Trace, gas: str, today: tuple[int, int]) -> Trace:
    points = (*trace.days, today)
    if len(points) < FEWEST_DAYS:
        return trace
    values = [value for _, value in points]
    before = median(values[:-3])
    floor = 10 * FLOORS_PPM[gas]
    least = max(floor, _LEAST_SHARE * before, _LEAST_SIGMAS * _noise(values))
    if median(values[-10:-3]) - max(values[-3:]) > max(least, _FALL_SHARE * before):
        # Degassed, though nobody said so. The fall would hide a new rise for weeks.
        return replace(trace, days=trace.days[-2:], fell_day=points[-3][0], rate_ppm_per_year=None)
    # Each is a rise that is beyond what it must exceed, and the days that it took.
    slopes = [(_robust_slope(points[-length:]), today[0] - points[-length:][0][0]) for length in _WINDOWS_DAYS]
    rises = [(slope * span, span) for slope, span in slopes if slope * span > least]
    latest = points[-_LEVEL_READINGS:]
    if len(points) >= 2 * _LEVEL_READINGS:
        rises += _step(points[:-_LEVEL_READINGS], latest, least)
    months = tuple((month * MONTH_DAYS + MONTH_DAYS // 2, value) for month, value in trace.months[-6:])
    if gas not in _SEASONAL and (months := tuple(one for one in months if one[0] > trace.fell_day + MONTH_DAYS // 2)):
        rises += _step(months, latest, max(least, 2 * floor, _SLOW_SHARE * before))
    # Across a long gap, a large rise may still be a slow one.
    usual = norms(False, None)[gas].short_rate
    if rates := [rate for rise, span in rises if (rate := rise / 10 / span * 365) > usual]:
        return replace(trace, rising_days=_CALM_DAYS, rate_ppm_per_year=round(max(rates), 1))
    rate = round(slopes[-1][0] / 10 * 365, 1)
    return replace(trace, rising_days=max(trace.rising_days - 1, 0), rate_ppm_per_year=rate)


def _step(earlier: Points, later: Points, least: float) -> list[tuple[float, int]]:
    """Return the rise from one median to another, with the days between them, if it exceeds `least`."""
    rise = median(value for _, value in later) - median(value for _, value in earlier)
    return [(rise, max(later[len(later) // 2][0] - earlier[len(earlier) // 2][0], 1))] if rise > least else []


def _noise(values: list[int]) -> float:
    """Return a standard deviation from the changes between days, which neither a trend nor a stray value widens."""
    changes = [after - before for before, after in pairwise(values)]
    usual = median(changes)
    return float(_SIGMA_PER_MAD * median(abs(change - usual) for change in changes) / 2**0.5)


def _robust_slope(points: Points) -> float:
    """Return the median of the slopes between all pairs (Theil and Sen)."""
    days, values = np.array(points).T
    apart, change = days[:, None] - days, values[:, None] - values
    return float(np.median(change[apart > 0] / apart[apart > 0]))

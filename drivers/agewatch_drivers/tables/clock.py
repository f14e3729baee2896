"""From what a file's clock said to UTC: the order of day and month, the zone, and daylight saving."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agewatch_drivers.errors import InputError
from agewatch_drivers.readings import Times
from agewatch_drivers.tables.dates import NO_DAY, NO_OFFSET, ORDERS, UNKNOWN_OFFSET, Stamps
from agewatch_drivers.tables.layout import Options
from agewatch_drivers.tables.zone_names import zones_in
from agewatch_drivers.times import DAY_US, HOUR_US, SECOND_US, length_us, to_datetime

_MINUTE_US = 60 * SECOND_US
_ORDER_WORDS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_STATED_ORDER = re.compile(r"(?<![a-z])(?:(dd?|tt)\W?mm?\W?[yj]{2}|(mm?)\W?dd?\W?yy|(yy)\W?mm\W?dd)", re.IGNORECASE)


class Moments(NamedTuple):
    """Each row's time. The two differ in the hour that the end of daylight saving repeats."""

    first: Times
    second: Times
    known: NDArray[np.bool_]
    zone: tzinfo
    understood: str


def stated_zone(text: str) -> tzinfo | None:
    """Return the zone that a heading or a line above it names, as `Date Time, GMT+01:00` does."""
    return next(iter(zones_in(text)), None)


def settle(
    path: Path,
    stamps: Stamps,
    lines: Times,
    example: str,
    heading: str,
    stated: tzinfo | Sequence[tzinfo] | None,
    options: Options,
    valued: NDArray[np.bool_] | None = None,
) -> Moments:
    """Return the times of readable stamps, or raise InputError with the option that would settle them.

    The file may have `stated` several zones, which does no harm if they give the same times. Nor does a row
    for the hour that daylight saving skips, unless it is among the `valued`.
    """
    order, how = _date_order(path, stamps, lines, example, heading, options)
    days = stamps.days[ORDERS.index(order)]
    wall = days * np.int64(DAY_US) + stamps.clock_us
    local = stamps.offset_min >= NO_OFFSET
    first = wall - np.where(local, 0, stamps.offset_min) * np.int64(_MINUTE_US)
    if not local.any():
        return Moments(first, first, days != NO_DAY, UTC, f"{how}each with its own offset")
    if not (stated or options.zone) and len(unknown := lines[stamps.offset_min == UNKNOWN_OFFSET]):
        raise InputError(f"{path}: line {unknown[0]}: the letters after the time give no one offset. Pass --timezone.")
    local &= days != NO_DAY
    second = first.copy()
    zones = [stated] if isinstance(stated, tzinfo) else stated or []
    zone = _agreed(path, wall[local], zones, options) if zones else options.zone or options.site_zone
    valued = np.ones_like(local) if valued is None else valued
    first[local], second[local] = _with_interval_ends(wall[local], zone, valued[local])
    np.copyto(second, first, where=(first > second) & ~valued)
    if len(skipped := np.flatnonzero(first > second)):
        winter = timezone(timedelta(microseconds=int(wall[skipped[0]] - first[skipped[0]])))
        raise InputError(
            f"{path}: line {lines[skipped[0]]}: daylight saving skips {_naive(wall[skipped[0]])} in {zone}. "
            f"If the logger's clock did not change, pass its offset, such as --timezone {winter}."
        )
    # A zone that a site file names, UTC included, is a ZoneInfo.
    default = "assumed" if zone is UTC else "from the site file"
    origin = "from the file" if zone in zones else "from --timezone" if options.zone else default
    how += "" if (stamps.offset_min >= NO_OFFSET).all() else "some with their own offset, the others "
    return Moments(first, second, days != NO_DAY, zone, f"{how}in {zone} ({origin})")


def _agreed(path: Path, wall: Times, stated: Sequence[tzinfo], options: Options) -> tzinfo:
    def differ(one: tzinfo, other: tzinfo) -> bool:
        return not np.array_equal(_in_zone(wall, one)[0], _in_zone(wall, other)[0])

    if others := [zone for zone in stated[1:] if differ(stated[0], zone)]:
        if not options.zone:
            raise InputError(f"{path}: its times may be in {stated[0]} or in {others[0]}. Pass --timezone.")
        return options.zone
    if options.zone and differ(stated[0], options.zone):
        raise InputError(
            f"{path}: says that its times are in {stated[0]}, which differs from --timezone {options.zone}. "
            "Leave the option out, or correct the file."
        )
    return stated[0]


def _with_interval_ends(wall: Times, zone: tzinfo, valued: NDArray[np.bool_]) -> tuple[Times, Times]:
    """Do as `_in_zone`, but allow for times that end an interval, and are written as the clock stood during it.

    Where clocks change at 02:00, such hours run 01:00, 02:00, 04:00 in spring and 01:00, 02:00, 02:00 in autumn.
    """
    first, second = _in_zone(wall, zone)
    if np.array_equal(first, second):
        return first, second
    early, late = (times + 1 for times in _in_zone(wall - 1, zone))
    opening, closing = (first != second) & (early == late), (first == second) & (early != late)
    ends = np.zeros(len(wall), np.bool_)
    for edge in np.unique(wall[opening]).tolist():
        near = np.abs(wall - edge) <= 3 * HOUR_US
        before, after, row = wall[near & (wall < edge)], wall[near & valued & (wall > edge)], np.argmax(wall == edge)
        if (skipped_us := first[row] - second[row]) < 0:
            if (near & closing).sum() >= 2 * (near & opening).sum():
                ends |= near
        elif len(before) and len(after) and after.min() - edge == edge - before.max() + skipped_us:
            ends |= near
    return np.where(ends, early, first), np.where(ends, late, second)


def times_of(path: Path, moments: Moments, rows: NDArray[np.int32], lines: Times, options: Options) -> Times:
    """Return the times of one channel's rows. Where the clock steps back, the second pass of the hour begins."""
    times, later = moments.first[rows], moments.second[rows]
    twice = np.flatnonzero(times != later)
    if not len(twice):
        return times
    if np.sign(np.diff(times)).sum() < 0:
        times, later, rows = times[::-1], later[::-1], rows[::-1]
        return _passes(path, times, later, lines[rows], moments.zone, options)[::-1]
    return _passes(path, times, later, lines[rows], moments.zone, options)


def _passes(path: Path, times: Times, later: Times, lines: Times, zone: tzinfo, options: Options) -> Times:
    twice = np.flatnonzero(times != later)
    by_time = twice[np.argsort(times[twice], kind="stable")]
    for night in np.split(by_time, np.flatnonzero(np.diff(times[by_time]) > DAY_US) + 1):
        night.sort()
        steps = np.diff(times[night])
        back = np.flatnonzero(steps < 0 if steps.any() else steps == 0)
        around = slice(max(night[0] - 1, 0), night[-1] + 2)
        if len(back) == 1 and night[-1] - night[0] == len(steps):
            tried = times[around].copy()
            second = night[back[0] + 1 :]
            tried[second - around.start] = later[second]
            if (np.diff(tried) >= 0).all():
                times[around] = tried
                continue
        if options.repeated_hour is None:
            when = to_datetime(int(later[night[0]])).astimezone(zone)
            winter = timezone(when.utcoffset() or timedelta())
            raise InputError(
                f"{path}: line {lines[night[0]]}: daylight saving repeats {when:%Y-%m-%d %H:%M} in {zone}, and the "
                "order of the rows does not show which is meant. Pass --repeated-hour first or second or, if the "
                f"logger's clock did not change, its offset, such as --timezone {winter}."
            )
        if options.repeated_hour == "second":
            times[night] = later[night]
    return times


def _date_order(
    path: Path, stamps: Stamps, lines: Times, example: str, heading: str, options: Options
) -> tuple[str, str]:
    """Return the order, and words for it if there was a choice."""
    days = dict(zip(ORDERS, stamps.days, strict=True))
    if (stamps.days == stamps.days[0]).all():
        return ORDERS[0], ""
    fitting = [order for order in ORDERS if (days[order] != NO_DAY).all()]
    if order := options.date_order:
        if fitting and order not in fitting:
            line = lines[days[order] == NO_DAY][0]
            raise InputError(f"{path}: line {line}: the date is not {_ORDER_WORDS[order]}. Leave --date-order out.")
        return order, f"{_ORDER_WORDS[order]}, "
    if not fitting:
        day, month = (lines[days[order] == NO_DAY][0] for order in ORDERS[:2])
        raise InputError(
            f"{path}: the date on line {day} is not day first, and that on line {month} is not month first. "
            "Correct them, or pass --date-order dmy or mdy to set the others aside."
        )
    possible, is_dotted = fitting, re.match(r"(?:[\d:]+:\d\d)?\D*\d\d?\.", example)
    if (stated := _STATED_ORDER.search(heading)) and (named := ORDERS[(stated.lastindex or 1) - 1]) in fitting:
        fitting = [named]
    elif is_dotted and {"dmy", "mdy"} <= set(fitting) and _unbroken(fitting, days, stamps.clock_us) != "mdy":
        # Those who write the month first seldom part it with a point, so only the rows can show that they did.
        fitting = [order for order in fitting if order != "mdy"]
    if all(np.array_equal(days[order], days[fitting[0]]) for order in fitting):
        return fitting[0], f"{_ORDER_WORDS[fitting[0]]}, "
    if order_found := _unbroken(fitting, days, stamps.clock_us):
        return order_found, f"{_ORDER_WORDS[order_found]} (only so do the rows run on past midnight), "
    raise InputError(
        f"{path}: every date fits {' and '.join(_ORDER_WORDS[order].replace(' ', '-') for order in possible)} "
        f"({example}). Pass --date-order {' or '.join(possible)}."
    )


def _unbroken(orders: Sequence[str], days: dict[str, NDArray[np.int32]], clock_us: Times) -> str | None:
    """Return the order in which a logger keeps its step through midnight, where the others make it leap a month."""
    nights = {}
    for order in orders:
        wall = np.unique(days[order] * np.int64(DAY_US) + clock_us)
        gaps = np.diff(wall)
        step = np.median(gaps) if len(gaps) else DAY_US
        nights[order] = ((np.diff(wall // DAY_US) > 0) & (gaps <= 2 * step)).sum() if step <= 8 * HOUR_US else 0
    best, runner_up = sorted(orders, key=nights.__getitem__, reverse=True)[:2]
    return best if nights[best] > 2 * nights[runner_up] else None


def _in_zone(wall: Times, zone: tzinfo) -> tuple[Times, Times]:
    """Return the times for the first and the second pass. For a time that is skipped, the first is the later."""
    if (fixed := zone.utcoffset(None)) is not None:
        times = wall - length_us(fixed)
        return times, times
    days, day_of = np.unique(wall // DAY_US, return_inverse=True)
    starts, ends = _offsets(days * DAY_US, zone, 0), _offsets((days + 1) * DAY_US - 1, zone, 1)
    offsets = [starts[day_of], starts[day_of]]
    changing = (starts != ends)[day_of]
    quarters, quarter_of = np.unique(wall[changing] // (15 * _MINUTE_US), return_inverse=True)
    for fold in (0, 1):
        offsets[fold][changing] = _offsets(quarters * 15 * _MINUTE_US, zone, fold)[quarter_of]
    return wall - offsets[0], wall - offsets[1]


def _offsets(walls: Times, zone: tzinfo, fold: int) -> Times:
    shifts = (zone.utcoffset(_naive(wall).replace(fold=fold)) or timedelta() for wall in walls.tolist())
    return np.array([length_us(shift) for shift in shifts], np.int64)


def _naive(wall_us: int) -> datetime:
    return to_datetime(int(wall_us)).replace(tzinfo=None)

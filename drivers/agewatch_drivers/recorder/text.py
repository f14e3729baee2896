"""From a plain text dump to readings, without I/O.

Text has no checksum, so a change vouches for the time up to the next one only if nothing doubtful lies between them.
"""

import math
import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from agewatch_drivers.readings import Reason, Rejected, Times, excerpt
from agewatch_drivers.recorder.changes import vouching
from agewatch_drivers.recorder.text_lines import UNIT, Change, Dump
from agewatch_drivers.tables import clock, dates
from agewatch_drivers.tables.layout import FileReadings, Options
from agewatch_drivers.tables.names import Heading
from agewatch_drivers.tables.numbers import to_number
from agewatch_drivers.tables.quantities import choose_unit
from agewatch_drivers.units import Conversion, conversion

_NUMBER_AND_UNIT = re.compile(rf"(.*\d)\s*({UNIT})", re.IGNORECASE)
_UNKNOWN = -1
_MAX_LISTED = 5000


def read_changes(place: Path, dump: Dump, channel: str, options: Options) -> FileReadings:
    """Return a dump's readings, or raise InputError if its dates or its unit can be read in more than one way."""
    heading = list(dump.heading) or [""]
    unit, _ = choose_unit(place, channel, channel, Heading.of(0, heading[-1:]), heading[:-1], options)
    convert = conversion(unit, channel) if unit else Conversion()
    rejected: list[Rejected] = []

    def reject(change: Change, reason: Reason, problem: str, time_us: int | None = None) -> None:
        if len(rejected) < _MAX_LISTED:
            detail = f"line {change.line}: {problem}"
            rejected.append(Rejected(reason, detail, options.asset, channel, time_us, payload=excerpt(change.text)))

    times, how = _times(place, [*dump.changes, dump.end or Change(0, "", "")], heading, options)
    changes, end_us, times = dump.changes, int(times[-1]), times[:-1]
    if np.sign(np.diff(times[times != _UNKNOWN])).sum() < 0:
        changes, times = changes[::-1], times[::-1]
    stray = _out_of_order(np.append(times, end_us))[:-1]
    values = np.array([_value(change.value, convert, channel) for change in changes])
    for at in np.flatnonzero((times == _UNKNOWN) | stray | np.isnan(values)).tolist():
        if times[at] == _UNKNOWN:
            reject(changes[at], Reason.UNPARSABLE, "expected a time and a value")
        elif stray[at]:
            reject(changes[at], Reason.UNPARSABLE, "the time is out of order")
        else:
            reject(changes[at], Reason.NOT_A_NUMBER, "the value is not a number", int(times[at]))
    times = np.where(stray, _UNKNOWN, times)
    if dump.end and end_us > times.max():
        # A later dump may have a change at the very end of this one, and two values at one time would conflict.
        if times[-1] != _UNKNOWN:
            times, values = np.append(times, end_us - 1), np.append(values, values[-1])
    elif dump.end and end_us != times.max():
        reject(dump.end, Reason.UNPARSABLE, "the end is not a time after the last change")
    series = vouching(times, values)
    series = series._replace(until=np.where(series.until > times, series.until, 0)).take(times != _UNKNOWN)
    understood = [
        f"a dump of recorder {dump.recorder or '(no id)'}: each value holds until the next change",
        f"time: {how}",
        f"{channel}: in {unit}" if unit else channel,
    ]
    found = {} if np.isnan(series.values).all() else {channel: series}
    return FileReadings(found, rejected, len(changes), understood)


def _times(place: Path, changes: list[Change], heading: list[str], options: Options) -> tuple[Times, str]:
    times = np.full(len(changes), _UNKNOWN, np.int64)
    stamps = dates.read_stamps([change.time for change in changes])
    readable = np.flatnonzero(stamps.readable)
    if not len(readable):
        return times, "none"
    lines = np.array([change.line for change in changes])[readable]
    zone = next(filter(None, map(clock.stated_zone, reversed(heading))), None)
    example = changes[readable[0]].time
    moments = clock.settle(place, stamps.take(stamps.readable), lines, example, " ".join(heading), zone, options)
    known = np.flatnonzero(moments.known).astype(np.int32)
    times[readable[known]] = clock.times_of(place, moments, known, lines, options)
    return times, moments.understood


def _out_of_order(times: Times) -> NDArray[np.bool_]:
    """Mark the times that do not lie between their neighbours. One spoiled digit could otherwise vouch for years."""
    known = np.flatnonzero(times != _UNKNOWN)
    before, own, after = times[known[:-2]], times[known[1:-1]], times[known[2:]]
    stray = np.zeros(len(times), np.bool_)
    stray[known[1:-1]] = (before < after) & ((own < before) | (own > after))
    return stray


def _value(cell: str, convert: Conversion, channel: str) -> float:
    if with_unit := _NUMBER_AND_UNIT.fullmatch(cell):
        try:
            cell, convert = with_unit[1], conversion(with_unit[2], channel)
        except ValueError:
            return math.nan
    number = to_number(cell, None, thousands=False)
    return math.nan if number is None else convert.scale * number + convert.offset

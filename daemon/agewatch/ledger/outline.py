"""Outlines: the charted fields of a block's rows, boiled down so that years can be drawn without folding them again."""

import math
import zlib
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime, tzinfo
from functools import cache
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from agewatch.assets.model import Rows
from agewatch.ledger.replay import AnyModel
from agewatch_drivers.times import to_datetime, to_us

Segments = NDArray[Any]
"""Runs of rows, in order: `time_us`, `unobserved_h` and `aged_h` at either end, and `low` and `high` of each field.

`aged_h` has a pair for each of the fields that `ageing` picks.
"""

_ROWS_A_SEGMENT = 160
# Where rows have few readings, segments are made longer to keep to this.
_BYTES_A_READING = 0.45
_STAMP_BYTES = 4


def charted(model: AnyModel) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for chart in model.charts for name in chart.fields))


def watched(model: AnyModel) -> dict[str, str]:
    """Return the field that each transient alarm watches, by the alarm's name."""
    rules = [rule for rule in model.alarm_rules() if rule.passing and isinstance(rule.value, itemgetter)]
    # An itemgetter shows its key only as pickle asks for it: (class, (key,)).
    return {rule.name: rule.value.__reduce__()[1][0] for rule in rules}


def kept(model: AnyModel) -> tuple[str, ...]:
    """Return the fields of an outline: those that are charted, and after them those that a report needs too."""
    keys = [figure.key for figure in model.figures]
    of_parts = [key for key in ageing(keys) if not key.startswith(("unobserved_", "initial_"))]
    aged = ["aged_h"] if "aged_h" in keys else of_parts
    return tuple(dict.fromkeys([*charted(model), *watched(model).values(), *aged]))


def ageing(fields: Iterable[str]) -> list[str]:
    """Return the fields that are running totals of aged hours."""
    return [name for name in fields if name.endswith("aged_h")]


def segments_of(
    fields: tuple[str, ...], parts: list[Rows], grid_us: tuple[int, int] | None = None, cuts_us: Iterable[int] = ()
) -> Segments:
    """Return the rows about the asset as a whole, cut on a grid of (origin, width), or else as an outline's are.

    They are also cut at `cuts_us`, and wherever the aged hours fall, as they do when an account begins again.
    """
    rows = _own_rows(parts)
    if rows is None:
        return np.empty(0, _layout(fields, "<f8"))
    times = rows.times
    origin_us, width_us = grid_us or _even_grid(rows, len(times) / _ROWS_A_SEGMENT)
    cell = (times - origin_us) // width_us + np.searchsorted(sorted(cuts_us), times, "right")
    totals = [rows.fields.get(name, np.full(len(times), np.nan)) for name in ageing(fields)]
    opens = np.logical_or.reduce([cell[1:] != cell[:-1], *(total[1:] < total[:-1] for total in totals)])
    firsts = np.flatnonzero(np.append(True, opens))
    ends = np.column_stack((firsts, np.append(firsts[1:], len(times)) - 1))
    segments = np.empty(len(firsts), _layout(fields, "<f8"))
    segments["time_us"] = times[ends]
    segments["unobserved_h"] = rows.fields["unobserved_h"][ends] if "unobserved_h" in rows.fields else 0
    for index, total in enumerate(totals):
        segments["aged_h"][:, index] = total[ends]
    for index, name in enumerate(fields):
        for edge, extreme in (("low", np.fmin), ("high", np.fmax)):
            segments[edge][:, index] = extreme.reduceat(rows.fields[name], firsts) if name in rows.fields else np.nan
    return segments


def make(model: AnyModel, parts: list[Rows], zone: tzinfo = UTC) -> bytes:
    """Return a block's outline. No segment crosses into another month, so a report of whole months folds nothing."""
    fields, rows = kept(model), _own_rows(parts)
    if rows is None:
        return _stamp(fields)
    layout = _layout(fields, "<f4")
    readings = sum(np.count_nonzero(column == column) for name, column in rows.fields.items() if name in model.channels)
    affordable = max(readings, len(rows.times)) * _BYTES_A_READING / layout.itemsize
    grid_us = _even_grid(rows, min(len(rows.times) / _ROWS_A_SEGMENT, affordable))
    cuts_us = [*_month_starts_us(rows, zone), *(era.since_us for era in model.eras)]
    with np.errstate(over="ignore"):
        return _stamp(fields) + segments_of(fields, parts, grid_us, cuts_us).astype(layout).tobytes()


def joined(outlines: Sequence[memoryview | None]) -> bytes:
    """Return the outline of blocks that follow each other. It is empty unless all have one, of the same fields."""
    found = [bytes(outline or b"") for outline in outlines]
    stamps = {outline[:_STAMP_BYTES] for outline in found}
    return stamps.pop() + b"".join(outline[_STAMP_BYTES:] for outline in found) if len(stamps) == 1 else b""


def read(fields: tuple[str, ...], outlines: Iterable[memoryview | None]) -> tuple[Segments, NDArray[np.intp]]:
    """Return the outlines' segments, and how many each has: none if it is missing, or is of other fields."""
    layout, stamp, data, ends = _layout(fields, "<f4"), _stamp(fields), bytearray(), [0]
    for outline in outlines:
        if outline and outline[: len(stamp)] == stamp:
            data += outline[len(stamp) :]
        ends.append(len(data))
    # Widened here, since NumPy 2.4 corrupts memory when it has to join arrays of the two layouts.
    return np.frombuffer(data, layout).astype(_layout(fields, "<f8")), np.diff(ends) // layout.itemsize


def _own_rows(parts: list[Rows]) -> Rows | None:
    return next((part for part in parts if not part.tags and len(part.times)), None)


def _even_grid(rows: Rows, count: float) -> tuple[int, int]:
    return int(rows.times[0]), int(rows.times[-1] - rows.times[0]) // math.ceil(count) + 1


def _month_starts_us(rows: Rows, zone: tzinfo) -> list[int]:
    first, last = (to_datetime(int(time_us)).astimezone(zone) for time_us in rows.times[[0, -1]])
    months = range(12 * first.year + first.month, 12 * last.year + last.month)
    return [to_us(datetime(month // 12, month % 12 + 1, 1, tzinfo=zone)) for month in months]


@cache
def _stamp(fields: tuple[str, ...]) -> bytes:
    """Return what an outline starts with. A release may chart other fields without recomputing any history."""
    return zlib.crc32(" ".join(fields).encode()).to_bytes(_STAMP_BYTES)


@cache
def _layout(fields: tuple[str, ...], number: str) -> np.dtype[Any]:
    each = (len(fields),)
    ends = [("time_us", "<i8", (2,)), ("unobserved_h", "<f8", (2,)), ("aged_h", "<f8", (len(ageing(fields)), 2))]
    return np.dtype([*ends, ("low", number, each), ("high", number, each)])

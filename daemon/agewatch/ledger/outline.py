"""Outlines: the charted fields of a block's rows, boiled down so that years can be drawn without folding them again."""

import zlib
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from agewatch.assets.model import Rows
from agewatch.ledger.replay import AnyModel

Segments = NDArray[Any]
"""Runs of rows in order of time: `time_us` and `unobserved_h` at either end, and `low` and `high` of each field."""

# A transformer's segment takes 80 bytes, so this is half a byte a reading where each row has only one.
_ROWS_A_SEGMENT = 160
_STAMP_BYTES = 4


def charted(model: AnyModel) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for chart in model.charts for name in chart.fields))


def segments_of(fields: tuple[str, ...], parts: list[Rows], grid_us: tuple[int, int] | None = None) -> Segments:
    """Return the rows about the asset as a whole, cut on a grid of (origin, width), or else as an outline's are."""
    rows = next((part for part in parts if not part.tags and len(part.times)), None)
    if rows is None:
        return np.empty(0, _layout(fields, "<f8"))
    times = rows.times
    origin_us, width_us = grid_us or (times[0], (times[-1] - times[0]) // -(-len(times) // _ROWS_A_SEGMENT) + 1)
    cell = (times - origin_us) // width_us
    firsts = np.flatnonzero(np.append(True, cell[1:] != cell[:-1]))
    ends = np.column_stack((firsts, np.append(firsts[1:], len(times)) - 1))
    segments = np.empty(len(firsts), _layout(fields, "<f8"))
    segments["time_us"] = times[ends]
    segments["unobserved_h"] = rows.fields["unobserved_h"][ends] if "unobserved_h" in rows.fields else 0
    for index, name in enumerate(fields):
        for edge, extreme in (("low", np.fmin), ("high", np.fmax)):
            segments[edge][:, index] = extreme.reduceat(rows.fields[name], firsts) if name in rows.fields else np.nan
    return segments


def make(model: AnyModel, parts: list[Rows]) -> bytes:
    fields = charted(model)
    with np.errstate(over="ignore"):
        return _stamp(fields) + segments_of(fields, parts).astype(_layout(fields, "<f4")).tobytes()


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


@cache
def _stamp(fields: tuple[str, ...]) -> bytes:
    """Return what an outline starts with. A release may chart other fields without recomputing any history."""
    return zlib.crc32(" ".join(fields).encode()).to_bytes(_STAMP_BYTES)


@cache
def _layout(fields: tuple[str, ...], number: str) -> np.dtype[Any]:
    each = (len(fields),)
    return np.dtype([("time_us", "<i8", 2), ("unobserved_h", "<f8", 2), ("low", number, each), ("high", number, each)])

"""An asset's charted fields over a period, thinned to a chart's columns with their extremes and their gaps.

A block is taken from its outline where no segment of it is wider than a column, and is otherwise folded again. The work
therefore grows with the number of columns, and hardly with the period.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agewatch.assets.settings import SignalSettings
from agewatch.ledger import outline
from agewatch.ledger.outline import Segments
from agewatch.ledger.replay import AnyModel, Step, replay
from agewatch.store import blocks, checkpoints
from agewatch.store.blocks import Asset
from agewatch.store.database import Store
from agewatch_drivers.readings import Times, Values
from agewatch_drivers.times import DAY_US, HOUR_US

COLUMNS = 360

# Less unobserved time than this is rounding.
_ROUNDING_H = 1e-7


class Trace(NamedTuple):
    """A field's points. It may begin with one before the period, so that its line reaches the edge."""

    times: Times
    low: Values
    high: Values
    joined: NDArray[np.bool_]
    """Whether a line may be drawn to each point from the one before."""


class History(NamedTuple):
    traces: dict[str, Trace]
    unobserved: list[tuple[int, int]]
    """The spans that hold unobserved time, to the nearest reading or column."""
    column_us: int
    """How much time one point may stand for."""


def history(store: Store, name: str, model: AnyModel, start_us: int, stop_us: int, columns: int = COLUMNS) -> History:
    """Return as much of a period as has been computed under the model's settings."""
    column_us = column_width_us(start_us, stop_us, columns)
    with store.reading():
        asset = blocks.find_asset(store, name)
        if not model.charts or asset is None or asset.fingerprint != model.fingerprint:
            return History({}, [], column_us)
        # What the ledger has yet to fold may be years.
        until_us = stop_us if asset.dirty_from_us is None else min(stop_us, asset.dirty_from_us)
        found = checkpoints.outlines(store, asset.id, start_us, until_us)

        def too_coarse(first_us: Times, last_us: Times) -> NDArray[np.bool_]:
            return (last_us - first_us > column_us) | (first_us < start_us)

        segments = _segments(store, asset, model, found, too_coarse, (start_us, max(column_us // 4, 1)))
    return thinned(model, segments, start_us, stop_us, column_us)


def column_width_us(start_us: int, stop_us: int, columns: int) -> int:
    column_us = (stop_us - start_us) // columns + 1
    # Columns of 8 to 24 hours would catch the daily peak by turns, and the line would show a beat that is not there.
    return DAY_US if DAY_US // 3 < column_us < DAY_US else column_us


def period_segments(
    store: Store, asset: Asset, model: AnyModel, span_us: tuple[int, int], column_us: int, *, fine: bool
) -> Segments:
    """Return the segments of a period and those next to it, none of which crosses its edges.

    Unless `fine`, outlines are used even where they are coarser than a column. What the ledger has yet to fold is
    folded here. Call it within a transaction.
    """
    start_us, stop_us = span_us
    found = checkpoints.outlines(store, asset.id, start_us, max(stop_us, asset.last_us or 0))
    found = found[: sum(block_us < stop_us for block_us, _ in found) + 1]
    if asset.fingerprint != model.fingerprint:
        found = [(block_us, None) for block_us, _ in found]

    def too_coarse(first_us: Times, last_us: Times) -> NDArray[np.bool_]:
        on_edge = ((first_us < start_us) & (last_us >= start_us)) | ((first_us < stop_us) & (last_us >= stop_us))
        return on_edge | (fine & (last_us - first_us > column_us) & (first_us >= start_us) & (last_us < stop_us))

    cuts_us = [stop_us, *(era.since_us for era in model.eras)]
    return _segments(store, asset, model, found, too_coarse, (start_us, column_us), cuts_us)


def outlined(store: Store, name: str, model: AnyModel, start_us: int, stop_us: int, columns: int) -> History:
    """Return a period of an asset that is up to date, no finer than its outlines. Begin it with a month or the data."""
    column_us = column_width_us(start_us, stop_us, columns)
    with store.reading():
        asset = blocks.find_asset(store, name)
        assert asset
        segments = period_segments(store, asset, model, (start_us, stop_us + 1), column_us, fine=False)
    return thinned(model, segments, start_us, stop_us, column_us)


def thinned(model: AnyModel, segments: Segments, start_us: int, stop_us: int, column_us: int) -> History:
    segments = segments[: segments["time_us"][:, 0].searchsorted(stop_us, "right")]
    fields = outline.charted(model)
    traces = {field: _trace(segments, model, index, start_us, stop_us, column_us) for index, field in enumerate(fields)}
    known = {field: trace for field, trace in traces.items() if trace}
    widest_us = int(np.diff(segments["time_us"][segments["time_us"][:, 0] >= start_us]).max(initial=column_us))
    return History(known, _unobserved(segments, start_us, column_us), widest_us)


def _segments(
    store: Store,
    asset: Asset,
    model: AnyModel,
    outlines: list[tuple[int, memoryview | None]],
    too_coarse: Callable[[Times, Times], NDArray[np.bool_]],
    grid_us: tuple[int, int],
    cuts_us: Sequence[int] = (),
) -> Segments:
    """Return the segments of some blocks. One is folded again if it has no outline, or a segment that is too coarse."""
    fields = outline.kept(model)
    if model.whole_history:
        return outline.segments_of(fields, next(replay(store, asset, model, grid_us[0])).rows, grid_us, cuts_us)
    starts = [block_us for block_us, _ in outlines]
    saved, counts = outline.read(fields, (data for _, data in outlines))
    offsets, coarse = np.append(0, np.cumsum(counts)), too_coarse(*saved["time_us"].T)
    again = counts == 0
    again[np.repeat(np.arange(len(counts)), counts)[coarse]] = True
    parts, used = list[Segments](), 0
    steps: Iterator[Step] = iter(())
    for index in np.flatnonzero(again).tolist():
        first, stop = offsets[index : index + 2]
        # A block is folded only as far as its outline will not do.
        needed = first + np.flatnonzero(coarse[first:stop])[-1] + 1 if counts[index] else stop
        # Start a new replay, unless that of the block before can go on through the whole of this one.
        if needed < stop or not (index and again[index - 1]) or used < first:
            part = asset._replace(horizon_us=int(saved["time_us"][needed - 1, 1])) if needed < stop else asset
            steps = replay(store, part, model, starts[index])
        step = next((step for step in steps if step.start_us >= starts[index]), None)
        parts += [saved[used:first], outline.segments_of(fields, step.rows if step else [], grid_us, cuts_us)]
        used = needed
    return np.concatenate([*parts, saved[used:]])


def _trace(
    segments: Segments, model: AnyModel, index: int, start_us: int, stop_us: int, column_us: int
) -> Trace | None:
    low, high = segments["low"][:, index], segments["high"][:, index]
    at = np.flatnonzero(np.isfinite(low) & np.isfinite(high))
    inside = int(segments["time_us"][at, 1].searchsorted(start_us))
    if inside == len(at):
        return None
    at = at[max(inside - 1, 0) :]
    first_us, last_us = segments["time_us"][at].T
    joined = np.append(False, _joined(segments, at, model, outline.charted(model)[index]))
    # Counted back from the end. A sliver that is left at the start joins its neighbour.
    column = np.minimum((stop_us - first_us) // column_us, max(round((stop_us - start_us) / column_us) - 1, 0))
    column[first_us < start_us] = -1
    # A column has a point for what comes before its first gap, and one for the rest.
    gaps = np.cumsum(~joined)
    opens = np.append(True, column[1:] != column[:-1])
    firsts = np.flatnonzero(opens | (~joined & (gaps - np.maximum.accumulate(gaps * opens) == 1)))
    lasts = np.append(firsts[1:], len(at)) - 1
    times = (first_us[firsts] + last_us[lasts]) // 2
    return Trace(times, np.minimum.reduceat(low[at], firsts), np.maximum.reduceat(high[at], firsts), joined[firsts])


def _joined(segments: Segments, at: NDArray[np.intp], model: AnyModel, field: str) -> NDArray[np.bool_]:
    """Return whether the field was known all the way between each two of the segments that have a value of it."""
    times, unobserved = segments["time_us"], segments["unobserved_h"]
    before, after = at[:-1], at[1:]
    step_us = times[after, 0] - times[before, 1]
    unobserved_h = unobserved[after, 0] - unobserved[before, 1]
    observed: NDArray[np.bool_] = unobserved_h < _ROUNDING_H
    if not isinstance(model.settings, SignalSettings):
        return observed
    if field not in model.channels:
        # A result is in every row in which it is known.
        unbroken: NDArray[np.bool_] = after - before == 1
        return observed & unbroken
    # An input is only in the rows of its own readings. It holds for max_gap, even while the account lacks another, and
    # through a longer silence of all channels that was observed none the less, which a recorder must have vouched for.
    max_gap_us = model.hold_us(field)
    silences = np.append(0, np.cumsum(times[1:, 0] - times[:-1, 1] > max_gap_us))
    held = (step_us <= max_gap_us) & (observed | (unobserved_h > step_us / HOUR_US - _ROUNDING_H))
    joined: NDArray[np.bool_] = held | (observed & (silences[after] > silences[before]))
    return joined


def _unobserved(segments: Segments, start_us: int, column_us: int) -> list[tuple[int, int]]:
    times = segments["time_us"].ravel()
    at = np.flatnonzero((np.diff(segments["unobserved_h"].ravel()) >= _ROUNDING_H) & (times[1:] > start_us))
    if not len(at):
        return []
    starts, stops = np.maximum(times[at], start_us), times[at + 1]
    apart = starts[1:] - stops[:-1] > column_us
    return list(zip(starts[np.append(True, apart)].tolist(), stops[np.append(apart, True)].tolist(), strict=True))

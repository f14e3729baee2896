"""From a transformer's result rows to the history that `agewatch fit` works on.

Rows are thinned as they come, to an instant or so in each quarter of an hour, so that ten years of minutes take some
12 MB. The inputs are averaged between the instants, and the oil is kept as it was read at them.
"""

from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from agewatch.assets.model import Rows
from agewatch.assets.timeline import Held, Timeline, timeline
from agewatch.assets.transformer.channels import LOADS
from agewatch.assets.transformer.model import Transformer
from agewatch.physics import Floats
from agewatch.physics.oil_history import History, comparable
from agewatch_drivers.readings import Series, Times
from agewatch_drivers.times import HOUR_US, parse_time

_CELL_US = HOUR_US // 4
# Below this the unit may be switched off, and then lacks the core loss that the model gives it.
_NO_LOAD_PU = 0.02
_ENOUGH_AMBIENT_H = 28 * 24


class Gathered(NamedTuple):
    history: History
    with_ambient: bool
    used_h: float
    """The clock hours with an oil reading that can be compared with the model."""
    doubted_h: float
    """The clock hours with an oil reading that fall within doubts of the channels in use."""
    unlisted_stages: bool
    """Whether several cooling stages were reported that all count as the main nameplate."""


def gather(
    model: Transformer, parts: Iterable[Rows], doubts: Sequence[Mapping[str, Any]], start_us: int, stop_us: int | None
) -> Gathered:
    """`parts` may begin before `start_us`, to show which cooling stage was in force."""
    times, load, ambient, oil, number = _thinned(model, parts, start_us, stop_us)

    def doubted(*channels: str) -> NDArray[np.bool_]:
        found = np.zeros(len(times), bool)
        for doubt in doubts:
            if doubt["channel"] in channels:
                # The instant before a doubt has inputs that are averaged into it.
                first = max(int(times.searchsorted(parse_time(doubt["since"], UTC))) - 1, 0)
                found[first : doubt["until"] and times.searchsorted(parse_time(doubt["until"], UTC), "right")] = True
        return found

    def clock_hours(instants: NDArray[np.bool_]) -> float:
        return float(len(np.unique(times[instants] // HOUR_US)))

    stage = np.zeros(len(times), np.int8)
    for column, listed in enumerate(model.settings.stages, 1):
        stage[number == listed] = column
    reported = ~np.isnan(number)
    unsound = doubted(*(winding + channel for winding in ("", "mv_", "lv_") for channel in LOADS))
    if model.settings.stages and reported.any():
        unsound |= doubted("cooling_stage")
        load[~reported] = np.nan
    ratings = np.atleast_1d(model.stage_constants(np.array([np.nan, *model.settings.stages]))[1])
    read, oil_doubted, ambient_doubted = ~np.isnan(oil), doubted("top_oil_c"), doubted("ambient_c")
    oil[oil_doubted | (load < _NO_LOAD_PU)] = np.nan
    load = np.where(unsound, np.nan, load / ratings[stage])

    without = History(times / HOUR_US, load, np.zeros(len(times)), oil, stage)
    load = np.where(np.isnan(ambient) | ambient_doubted, np.nan, load)
    measured = without._replace(load_pu=load, ambient_c=np.nan_to_num(ambient))
    measured_h, without_h = clock_hours(comparable(measured)), clock_hours(comparable(without))
    with_ambient = measured_h > min(_ENOUGH_AMBIENT_H, without_h / 2)
    return Gathered(
        history=measured if with_ambient else without,
        with_ambient=with_ambient,
        used_h=measured_h if with_ambient else without_h,
        doubted_h=clock_hours(read & (unsound | oil_doubted | (ambient_doubted & with_ambient))),
        unlisted_stages=len(np.unique(number[reported & (stage == 0)])) > 1,
    )


def _thinned(
    model: Transformer, parts: Iterable[Rows], start_us: int, stop_us: int | None
) -> tuple[Times, Floats, Floats, Floats, Floats]:
    """Return the instants, and the load, ambient, oil and cooling stage at them."""
    max_gap_us = model.settings.max_gap_us
    load_holds_us = max(model.holds_us.get(channel, max_gap_us) for channel in LOADS)
    holds_us = {**model.holds_us, "load_pu": load_holds_us}
    held, instants, columns = Held(), [np.zeros(0, np.int64)], [np.zeros((4, 0), np.float32)]
    for part in parts:
        rows = part.between(0, stop_us)
        if rows.tags or not len(rows.times):
            continue
        # The rows have the load in force, NaN included, and the other channels only where they were read.
        fields = dict(rows.fields)
        if model.assembly:
            # The oil answers the losses of all windings at the present tap, under the stage that is in force.
            blank = np.full(len(rows.times), np.nan)
            fields["load_pu"] = np.where(fields.get("assumed", blank) == 0, fields.get("oil_load_pu", blank), np.nan)
            fields["cooling_stage"] = fields.get("stage_in_force", fields.get("cooling_stage", blank))
        readings = {"load_pu": Series.of(rows.times, fields["load_pu"])}
        for channel in ("ambient_c", "top_oil_c", "cooling_stage"):
            if channel in fields and (read := ~np.isnan(fields[channel])).any():
                readings[channel] = Series.of(rows.times[read], fields[channel][read])
        line = timeline(held, readings, max_gap_us, holds_us)
        times, values = _thin(line)
        if len(instants[-1]):
            # A timeline opens with the last instant of the one before, whose oil reading it lacks.
            values[2, 0] = columns[-1][2, -1]
            instants[-1], columns[-1] = instants[-1][:-1], columns[-1][:, :-1]
        held = line.held
        wanted = times >= start_us
        instants.append(times[wanted])
        columns.append(values[:, wanted].astype(np.float32))
    load, ambient, oil, number = (np.concatenate([part[row] for part in columns], dtype=float) for row in range(4))
    return np.concatenate(instants), load, ambient, oil, number


def _thin(line: Timeline) -> tuple[Times, Floats]:
    """Keep the last instant, and in each cell the first, the first with oil and the first with a change of stage."""
    oil, stage = np.full(len(line.times), np.nan), line.signal("cooling_stage")
    if series := line.readings.get("top_oil_c"):
        oil[line.times.searchsorted(series.times)] = series.values
    cells, kept = line.times // _CELL_US, np.array([len(line.times) - 1])
    changes = np.flatnonzero(np.diff(np.nan_to_num(stage, nan=-1))) + 1
    for candidates in (np.arange(len(cells)), np.flatnonzero(~np.isnan(oil)), changes):
        kept = np.union1d(kept, candidates[np.unique(cells[candidates], return_index=True)[1]])
    # The last instant has no step yet, and any weight leaves its values as they are.
    weights = np.append(line.step_h, 1.0)
    inputs = np.array((line.signal("load_pu") ** 2, line.signal("ambient_c")))
    squared_load, ambient = np.add.reduceat(inputs * weights, kept, axis=1) / np.add.reduceat(weights, kept)
    return line.times[kept], np.array((np.sqrt(squared_load), ambient, oil[kept], stage[kept]))

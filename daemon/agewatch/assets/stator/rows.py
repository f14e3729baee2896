"""A stator's rows for InfluxDB, charts and export."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from agewatch.assets.model import Rows
from agewatch.assets.stator.forecast import QUANTILES, Forecast
from agewatch.assets.stator.record import Record
from agewatch.assets.stator.settings import StatorSettings
from agewatch.assets.stator.surveys import CHANNEL, FAULTY, GRADES, UNGRADED, WARNING
from agewatch.assets.years import YEAR_US
from agewatch_drivers.readings import Series, Times
from agewatch_drivers.times import to_iso


def summary_rows(record: Record) -> Rows:
    """Return the whole stator's state at the last reading of each survey."""
    graded = (record.levels > UNGRADED).any(axis=1)
    levels = record.levels[graded]
    fields = {
        "worst_dmd2": np.fmax.reduce(record.dmd2[graded], axis=1),
        "warning_bars": (levels == WARNING).sum(axis=1, dtype=np.float64),
        "faulty_bars": (levels == FAULTY).sum(axis=1, dtype=np.float64),
    }
    return Rows(record.times[graded].max(axis=1), fields)


def bar_rows(
    settings: StatorSettings, readings: Mapping[str, Series], record: Record, bar: int, found: Forecast | None
) -> Rows:
    """Return a bar's readings, its results at its last reading of each survey, and the forecast at the latest."""
    channels = {point: CHANNEL.format(key=bar + 1, column=point) for point in settings.points}
    inputs = {point: readings[channel] for point, channel in channels.items() if channel in readings}
    times = np.unique(np.concatenate([series.times for series in inputs.values()]))
    fields: dict[str, NDArray[Any]] = {}

    def put(name: str, when: Times, values: object, *, text: bool = False) -> None:
        fields[name] = np.full(len(times), None if text else np.nan)
        fields[name][times.searchsorted(when)] = values

    for point, series in inputs.items():
        put(f"{point}_pf", series.times, series.values)
    graded = record.measured_levels[:, bar] > UNGRADED
    # The last survey of a bar since replaced leaves nothing standing, but its own result belongs to the history.
    sources = np.where(record.source[:, bar] < 0, np.arange(len(graded)), record.source[:, bar])[graded]
    when, levels = record.times[graded, bar], record.measured_levels[sources, bar]
    put("dmd2", when, record.measured_dmd2[sources, bar])
    put("grade", when, [GRADES[level] for level in levels], text=True)
    put("grade_level", when, levels)
    if found and (outlook := found.outlook):
        for name, time_us in zip(QUANTILES, outlook.quantiles_us, strict=True):
            if time_us:
                put(f"failure_{name}", when[-1:], to_iso(time_us), text=True)
                put(f"failure_{name}_years", when[-1:], (time_us - when[-1]) / YEAR_US)
        put("p_never", when[-1:], outlook.p_never)
        if outlook.p_before_overhaul is not None:
            put("p_before_overhaul", when[-1:], outlook.p_before_overhaul)
    return Rows(times, fields, {"bar": str(bar + 1)})

"""Screening by the logbook, settings or neighbours. It runs in the fold, so a corrected limit brings readings back."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from agewatch.assets.model import Model
from agewatch_drivers.readings import Reason, Series, Times
from agewatch_drivers.times import HOUR_US, to_iso, to_us

LastGood = dict[str, tuple[int, float]]
"""The time and value of the latest good reading, for each channel with a limit on its rate of change."""


class Screened(NamedTuple):
    """Readings of one channel that were set aside for one reason."""

    channel: str
    reason: Reason
    detail: str
    series: Series


class Spurious(NamedTuple):
    """Times at which a device reported values that are within their limits, but are no measurement."""

    channels: Collection[str]
    times: Times
    detail: str


def screen(
    model: Model[Any, Any], readings: Mapping[str, Series], last_good: LastGood
) -> tuple[dict[str, Series], list[Screened], LastGood]:
    """Return the good readings, the others, and `last_good` after them. End-of-signal marks always pass."""
    good, last_good = {}, dict(last_good)
    bad: list[Screened] = []

    not_before = to_us(model.settings.not_before) if model.settings.not_before else 0
    aspects = dict.fromkeys(model.aspect_of[channel] for channel in readings if channel in model.aspect_of)
    spurious = [found for aspect in aspects for found in aspect.spurious(readings)]
    for channel, series in readings.items():
        limits = model.channels.get(channel)
        if limits is None:
            detail = f"{channel} {model.why_not(channel)}"
            _drop(bad, channel, series, np.ones(len(series.times), np.bool_), Reason.UNKNOWN_CHANNEL, detail)
            continue
        for span in model.logbook.excluded:
            if (marks := span.marks(channel, series.times)).any():
                series = _drop(bad, channel, series, marks, Reason.EXCLUDED, "excluded in the logbook")
        for channels, times, detail in spurious:
            if channel in channels and (marks := np.isin(series.times, times) & ~np.isnan(series.values)).any():
                series = _drop(bad, channel, series, marks, Reason.OUT_OF_RANGE, detail)
        for span, gain, offset in model.logbook.corrections:
            corrected = np.where(span.marks(channel, series.times), series.values * gain + offset, series.values)
            series = series._replace(values=corrected)
        if len(series.times) and series.times[0] < not_before:
            detail = f"earlier than not_before, {to_iso(not_before)}"
            series = _drop(bad, channel, series, series.times < not_before, Reason.TOO_OLD, detail)
        outside = (series.values < limits.min) | (series.values > limits.max)
        if np.count_nonzero(outside):
            detail = f"outside {limits.min:g} to {limits.max:g}"
            series = _drop(bad, channel, series, outside, Reason.OUT_OF_RANGE, detail)
        if limits.max_change_per_h is not None:
            jumps = _jumps(series, limits.max_change_per_h, last_good.get(channel))
            if jumps.any():
                detail = f"changed by more than {limits.max_change_per_h:g} an hour since the last good reading"
                series = _drop(bad, channel, series, jumps, Reason.RATE_OF_CHANGE, detail)
            if len(present := np.flatnonzero(~np.isnan(series.values))):
                last_good[channel] = int(series.times[present[-1]]), float(series.values[present[-1]])
        if len(series.times):
            good[channel] = series
    return good, bad, last_good


def _drop(
    bad: list[Screened], channel: str, series: Series, which: NDArray[np.bool_], reason: Reason, detail: str
) -> Series:
    bad.append(Screened(channel, reason, detail, series.take(which & ~np.isnan(series.values))))
    return series.take(~which)


def _jumps(series: Series, per_h: float, last: tuple[int, float] | None) -> NDArray[np.bool_]:
    """Mark readings too far from the last good one. The allowance grows with time, so a real step is taken up later."""
    jumps = np.zeros(len(series.times), np.bool_)
    for index, (time_us, value) in enumerate(zip(series.times.tolist(), series.values.tolist(), strict=True)):
        if last and abs(value - last[1]) > per_h * (time_us - last[0]) / HOUR_US:
            jumps[index] = True
        elif value == value:
            last = time_us, value
    return jumps

"""What stands for each bar after each survey: its grade, and whether it has ever been wet."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agewatch.assets.stator.settings import StatorSettings
from agewatch.assets.stator.surveys import BROAD_SHARE, UNGRADED, WARNING, Grades, Marks, Survey
from agewatch.physics import Floats
from agewatch_drivers.readings import Times
from agewatch_drivers.times import to_us


class Record(NamedTuple):
    """Arrays by survey and bar."""

    surveys: list[Survey]
    grades: list[Grades]
    broad: list[int]
    """The surveys with enough bars to lower a grade and to enter a forecast."""
    times: Times
    """The bar's last reading in the survey; 0 without one."""
    current: Marks
    """Whether the survey graded the bar that is now in the slot."""
    measured_dmd2: Floats
    measured_levels: NDArray[np.int64]
    source: NDArray[np.int64]
    """The survey whose result stands after this one; −1 without one. `dmd2` and `levels` are that result."""
    dmd2: Floats
    levels: NDArray[np.int64]
    wet: Marks
    """By bar alone."""


def compile_record(settings: StatorSettings, surveys: list[Survey], grades: list[Grades]) -> Record:
    times = np.array([survey.times.max(axis=1) for survey in surveys])
    levels, scores = np.array([one.levels for one in grades]), np.array([one.dmd2 for one in grades])
    judged = np.array([one.credible for one in grades])
    counts = (levels > UNGRADED).sum(axis=1)
    broad = (counts > 0) & (counts >= BROAD_SHARE * np.maximum.accumulate(counts))
    bars, fitted_us = np.arange(settings.bars), np.zeros(settings.bars, np.int64)
    for number, moment in settings.replaced.items():
        fitted_us[number - 1] = to_us(moment)

    source, standing = np.empty_like(levels), np.full(settings.bars, -1)
    for index in range(len(surveys)):
        gone = fitted_us <= times[index].max() if index < len(surveys) - 1 else fitted_us > 0
        standing[gone & (times[standing, bars] < fitted_us)] = -1
        # Fewer bars mean higher thresholds, and a missing or unseated point may be the wet one: neither clears a bar.
        as_thorough = broad[index] & (judged[index] >= judged[standing, bars]).all(axis=1)
        takes_over = (standing < 0) | as_thorough | (levels[index] >= levels[standing, bars])
        standing[takes_over & (levels[index] > UNGRADED) & ~(gone & (times[index] < fitted_us))] = index
        source[index] = standing

    current = (levels > UNGRADED) & (times >= fitted_us)
    return Record(
        surveys,
        grades,
        np.flatnonzero(broad).tolist(),
        times,
        current,
        scores,
        levels,
        source,
        np.where(source < 0, np.nan, scores[source, bars]),
        np.where(source < 0, UNGRADED, levels[source, bars]),
        np.where(current, levels, UNGRADED).max(axis=0) >= WARNING,
    )

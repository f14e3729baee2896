"""The instants at which a transformer's readings are cross-checked, and what is known at each.

There is a look at the first instant of each hour, wherever a thermometer jumps, and wherever an input comes or goes.
"""

from collections.abc import Iterable, Iterator, Mapping
from itertools import repeat
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from agewatch.assets.doubts import on_the_hour
from agewatch.assets.stillness import Course, Last
from agewatch.assets.timeline import Timeline
from agewatch.assets.transformer.channels import AIR, FIBRE, LOADS, OIL, THERMOMETERS
from agewatch.physics import Floats
from agewatch_drivers.readings import Series

JUMP_K = 8.0
NO_LOAD_PU = 0.01
LOAD = "load"

T = TypeVar("T", bound=tuple[Any, ...])


class Input(NamedTuple):
    value: float
    """In force at the look, or NaN."""
    last: Last
    before: Last | None
    """The reading before, if one came at this very look."""


class Look(NamedTuple):
    time_us: int
    stage: int
    """An index into the cooling stages, of which 0 is the main nameplate."""
    rise_k: float
    gradient_k: float
    """With `rise_k`, the model's: top oil over the air, and hot spot over top oil. NaN without a load."""
    model_c: float
    """The model's top oil."""
    unmeasured_c: float
    """The hot spot by the model or the curve alone."""
    aged_h: float
    observed_h: float
    """With `aged_h`, the account so far if every reading is believed."""
    oil: Input
    fibre: Input
    air: Input
    load: Input

    def input(self, channel: str) -> Input:
        return (
            self.oil
            if channel == OIL
            else self.air
            if channel == AIR
            else self.fibre
            if channel == FIBRE
            else self.load
        )


class Looks(NamedTuple):
    at: NDArray[np.intp]
    courses: dict[str, Course]
    signals: dict[str, Floats]

    @classmethod
    def of(cls, line: Timeline, load: Floats, last: Mapping[str, Last], before_us: int | None) -> "Looks":
        signals = {channel: line.signals[channel] for channel in THERMOMETERS if channel in line.signals}
        readings = {channel: line.readings.get(channel) for channel in signals}
        read = np.zeros(len(line.times), np.bool_)
        for channel in line.readings.keys() & LOADS:
            read[line.times.searchsorted(line.readings[channel].times)] = True
        signals[LOAD], readings[LOAD] = load, Series.of(line.times[read], load[read])
        courses = {channel: Course.of(last.get(channel, Last()), readings[channel]) for channel in signals}
        marks = on_the_hour(line.times, before_us)
        for channel, course in courses.items():
            missing = signals[channel] != signals[channel]
            marks[1:] |= missing[1:] != missing[:-1]
            if channel != LOAD:
                jumps = np.abs(course.values[1:] - course.values[:-1]) > JUMP_K
                marks[line.times.searchsorted(course.times[1:][jumps])] = True
        return cls(np.flatnonzero(marks), courses, signals)

    def last(self) -> dict[str, Last]:
        return {channel: course.last() for channel, course in self.courses.items()}

    def each(self, line: Timeline, *columns: NDArray[np.generic]) -> Iterator[Look]:
        """Yield the looks, given the fields from `stage` to `observed_h` for every instant."""
        if not len(self.at):
            return iter(())
        times = line.times[self.at]
        inputs = [self._inputs(channel, times) for channel in (*THERMOMETERS, LOAD)]
        fields = [column[self.at].tolist() for column in columns]
        return _from_columns(Look, times.tolist(), *fields, *inputs)

    def _inputs(self, channel: str, times: NDArray[np.int64]) -> Iterable[Input]:
        if channel not in self.courses:
            return [Input(np.nan, Last(), None)] * len(times)
        course = self.courses[channel]
        latest = course.times.searchsorted(times, "right") - 1
        lasts = _from_columns(Last, *[column[latest].tolist() for column in course])
        befores = _from_columns(Last, *[column[latest - 1].tolist() for column in course])
        fresh = ((course.times[latest] == times) & (latest > 0)).tolist()
        just_before = [before if is_fresh else None for before, is_fresh in zip(befores, fresh, strict=True)]
        return _from_columns(Input, self.signals[channel][self.at].tolist(), lasts, just_before)


def _from_columns(row_type: type[T], *columns: Iterable[object]) -> Iterator[T]:
    """Yield a named tuple for each row, as its `_make` would, in a third of the time."""
    return map(tuple.__new__, repeat(row_type), zip(*columns, strict=True))

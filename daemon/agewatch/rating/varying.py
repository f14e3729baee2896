"""What a constant load does to a unit with three windings or a thermostat, whose cooling can change on the way."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from agewatch.physics import Floats, overload, thermal
from agewatch.physics.overload import Limits, Start
from agewatch.physics.thermostat import Step, Thermostat, as_lags

_TICKS_AN_HOUR = 36_000
_HALVINGS = 16


class Plant(NamedTuple):
    starts: list[Start]
    """For each level of cooling, with a column for each winding. Loads are the main nameplate's, in per unit."""
    thermostat: Thermostat
    level: int
    greatest_share: float
    """The per-unit load of the most loaded winding, over hv's."""

    def warmer(self, by_k: float) -> "Plant":
        return self._replace(starts=[start._replace(ambient_c=start.ambient_c + by_k) for start in self.starts])

    def spells(self, load_pu: float, hours: float) -> list[tuple[Start, float]]:
        """Return the start and the hours of each time from one switch to the next."""
        first = self.starts[self.level]
        step = Step(
            max(round(hours * _TICKS_AN_HOUR), 1),
            [as_lags(thermal.steady_lags(start.unit, np.array([load_pu]), start.ambient_c)) for start in self.starts],
            [as_lags(thermal.time_constants_h(start.unit) * _TICKS_AN_HOUR) for start in self.starts],
            (first.extra_gradient_k * self.thermostat.by_hot_spot).tolist(),
        )
        pieces = self.thermostat.through(step, self.level, as_lags(first.lags))
        return [
            (self.starts[level]._replace(lags=np.array(lags).T), (end.tick - tick) / _TICKS_AN_HOUR)
            for (tick, level, lags), end in pairwise(pieces)
        ]

    def peaks_c(self, load_pu: float, hours: float) -> tuple[float, float]:
        """Return the highest hot spot of any winding, and the highest top oil."""
        spells = self.spells(load_pu, min(hours, self._settled_h()))
        peaks = np.array([overload.peaks_c(start, np.array([load_pu]), length_h) for start, length_h in spells])
        return float(peaks[:, 0].max()), float(peaks[:, 1].max())

    def highest_load(self, hours: float, limits: Limits) -> tuple[float, int]:
        """Return what `overload.highest_load` does. The limit of the current holds for each winding."""

        def binding(load_pu: float) -> int:
            beyond_k = np.subtract(self.peaks_c(load_pu, hours), limits[1:])
            return 1 + int(beyond_k.argmax()) if beyond_k.max() > 1e-9 else 0

        kept, broken = 0.0, limits.current_pu / self.greatest_share
        if not (index := binding(broken)):
            return broken, 0
        for _ in range(_HALVINGS):
            middle = (kept + broken) / 2
            if over := binding(middle):
                broken, index = middle, over
            else:
                kept = middle
        return kept, index

    def hours_to_limits(self, load_pu: float, limits: Limits) -> list[float]:
        found, elapsed_h = [math.inf, math.inf], 0.0
        for start, length_h in self.spells(load_pu, self._settled_h()):
            for index in range(start.lags.shape[1]):
                within_h = overload.hours_to_limits(_of_winding(start, index), np.array([load_pu]), limits)
                found = [
                    min(old, elapsed_h + new) if new <= length_h else old
                    for old, new in zip(found, within_h, strict=True)
                ]
            elapsed_h += length_h
        return found

    def aged_hours(self, rate: Callable[[Floats], Floats], load_pu: float, hours: float) -> float:
        """Return the ageing of the winding that ages most."""
        each = [
            overload.aged_hours(start, rate, np.array([load_pu]), np.full(start.lags.shape[1], length_h))
            for start, length_h in self.spells(load_pu, hours)
        ]
        return float(np.sum(each, axis=0).max())

    def _settled_h(self) -> float:
        """Return the time after which the unit is steady, or its fans go on and off in a steady cycle."""
        return overload.SETTLED * max(float(thermal.time_constants_h(start.unit).max()) for start in self.starts)


def _of_winding(start: Start, index: int) -> Start:
    unit = thermal.Constants(*np.array(start.unit[:-1])[:, [index]])
    return Start(unit, start.lags[:, [index]], start.ambient_c[[index]], start.extra_gradient_k[[index]])

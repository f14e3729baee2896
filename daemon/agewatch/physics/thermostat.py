"""Cooling stages that a temperature switches, with hysteresis.

Within a step and a stage each lag is an exact exponential, so the moment of a switch is found by bisection, and does
not depend on where the steps are cut. Each switch changes what follows, so this goes step by step, in plain floats.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agewatch.physics import Floats

Lags = Sequence[Sequence[float]]
"""The oil, h1 and h2 of each winding, or their targets, or their time constants."""

# A thermostat turns the temperature round at its threshold, so readings can miss that it got there. While they lie
# between a stage's thresholds, the stage also switches when the model has passed one by this much.
_UNSEEN_K = 2.0


class Step(NamedTuple):
    """What holds during a step. Times are whole ticks of the caller's choice."""

    ticks: int
    targets: Sequence[Lags]
    taus: Sequence[Lags]
    """Like `targets`, one for each level. The targets are NaN if the load is not known."""
    offsets_k: Sequence[float]
    """What is added to each winding's lags to give the temperature that switches."""
    read_c: float = math.nan
    """That temperature, if it is measured."""
    oil_c: float = math.nan
    """The measured top oil, which takes the oil lag's place under a modelled gradient."""


class Piece(NamedTuple):
    """The part of a step from one switch to the next."""

    tick: int
    level: int
    lags: Lags | None


class Thermostat(NamedTuple):
    """Level 0 is at rest. Level n + 1 comes on at `on_c[n]` and goes off at `off_c[n]`. Both rise with n."""

    on_c: tuple[float, ...]
    off_c: tuple[float, ...]
    by_hot_spot: bool

    def possible_levels(self, read_c: Floats) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """Return the lowest and the highest level that each reading allows."""
        return np.searchsorted(self.on_c, read_c, "right"), np.searchsorted(self.off_c, read_c, "left")

    def through(self, step: Step, level: int, lags: Lags | None) -> list[Piece]:
        """Return a step's pieces, and last the state at its end. Without `lags`, it starts in steady state."""
        if lags is None and math.isnan(step.read_c):
            level = 0
        while level < len(self.on_c) and step.read_c >= self.on_c[level]:
            level += 1
        while level and step.read_c <= self.off_c[level - 1]:
            level -= 1
        if math.isnan(step.targets[level][0][0]):
            return [Piece(0, level, None), Piece(step.ticks, level, None)]
        if lags is None:
            while self._extremes(step, level, step.targets[level], 0, 0)[1] >= self._band(level, step.read_c)[1]:
                level += 1
            lags = step.targets[level]
        pieces, tick = [Piece(0, level, lags)], 0
        while True:
            left = step.ticks - tick
            ticks, change = self._first_switch(step, level, lags, 0, left) or (left, 0)
            lags = [
                [goal + (lag - goal) * math.exp(-ticks / tau) for lag, goal, tau in zip(*winding, strict=True)]
                for winding in zip(lags, step.targets[level], step.taus[level], strict=True)
            ]
            tick, level = tick + ticks, level + change
            pieces.append(Piece(tick, level, lags))
            if tick == step.ticks:
                return pieces

    def _band(self, level: int, read_c: float) -> tuple[float, float]:
        """Return the modelled temperatures between which a level stays."""
        margin_k = 0.0 if math.isnan(read_c) else _UNSEEN_K
        may_fall = level > 0 and not read_c >= self.on_c[level - 1]
        may_rise = level < len(self.on_c) and not read_c <= self.off_c[level]
        return (
            self.off_c[level - 1] - margin_k if may_fall else -math.inf,
            self.on_c[level] + margin_k if may_rise else math.inf,
        )

    def _first_switch(self, step: Step, level: int, lags: Lags, after: int, until: int) -> tuple[int, int] | None:
        """Return the first tick of a span at which the temperature is out of its band, and +1 or −1 for the side."""
        if until == after:
            return None
        low_c, high_c = self._band(level, step.read_c)
        least_c, most_c = self._extremes(step, level, lags, after + 1, until)
        if low_c < least_c and most_c < high_c:
            return None
        if until == after + 1:
            return until, 1 if most_c >= high_c else -1
        middle = (after + until) // 2
        early = self._first_switch(step, level, lags, after, middle)
        return early or self._first_switch(step, level, lags, middle, until)

    def _extremes(self, step: Step, level: int, lags: Lags, first: int, last: int) -> tuple[float, float]:
        """Return bounds on the hottest winding's temperature between two ticks. Each lag has its own at the ends."""
        has_oil = math.isnan(step.read_c) and not math.isnan(step.oil_c)
        signs = (0 if has_oil else 1, 1, -1) if self.by_hot_spot else (1,)
        least_c = most_c = -math.inf
        for offset_k, *winding in zip(step.offsets_k, lags, step.targets[level], step.taus[level], strict=True):
            low_c = high_c = step.oil_c if has_oil else offset_k
            for sign, lag, goal, tau in zip(signs, *winding, strict=False):
                early = sign * (goal + (lag - goal) * math.exp(-first / tau))
                late = sign * (goal + (lag - goal) * math.exp(-last / tau))
                low_c, high_c = (low_c + early, high_c + late) if early < late else (low_c + late, high_c + early)
            least_c, most_c = max(least_c, low_c), max(most_c, high_c)
        return least_c, most_c


def as_lags(columns: Floats) -> Lags:
    """Convert an array that has a row for each lag and a column for each winding."""
    lags: Lags = columns.T.tolist()
    return lags

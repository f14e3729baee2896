"""What a constant load does to transformers from their present thermal state, and the highest load within limits.

At a constant ambient the IEC and IEEE models have one form, so the oil lag here is always the top-oil temperature.
Arrays have a value for each transformer.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from agewatch.physics import ArrayLike, Floats, lags, thermal
from agewatch.physics.lengths import as_hours

# Spaced evenly in the logarithm of time, these find the top of an overshoot to within 0.01 K.
_INSTANTS = 160
_HALVINGS = 18
# After so many of its longest time constant, a transformer is in steady state.
SETTLED = 20


class Limits(NamedTuple):
    """Infinite where there is none."""

    current_pu: float
    hot_spot_c: float
    top_oil_c: float


_NORMAL, _LONG, _SHORT = "normal", "long-emergency", "short-emergency"
# IEC 60076-7:2005, from public transcriptions: normal cyclic, long-time emergency and short-time emergency loading.
LIMITS = {
    (_NORMAL, "distribution"): Limits(1.5, 120, 105),
    (_NORMAL, "medium"): Limits(1.5, 120, 105),
    (_NORMAL, "large"): Limits(1.3, 120, 105),
    (_LONG, "distribution"): Limits(1.8, 140, 115),
    (_LONG, "medium"): Limits(1.5, 140, 115),
    (_LONG, "large"): Limits(1.3, 140, 115),
    (_SHORT, "distribution"): Limits(2.0, np.inf, np.inf),
    (_SHORT, "medium"): Limits(1.8, 160, 115),
    (_SHORT, "large"): Limits(1.5, 160, 115),
}


class Start(NamedTuple):
    unit: thermal.Constants
    """With `ambient_lags`."""
    lags: Floats
    """Top oil, h1 and h2, a row each."""
    ambient_c: Floats
    extra_gradient_k: Floats
    """A lasting part of the gradient that the constants do not explain."""


def _instants_h(start: Start, hours: ArrayLike) -> Floats:
    """Return times from 0 to `hours`, or to the steady state if that is sooner: a column for each transformer."""
    tau_h = thermal.time_constants_h(start.unit)
    end = np.minimum(as_hours(hours, "hours"), SETTLED * tau_h.max(axis=0))
    times: Floats = np.geomspace(np.minimum(tau_h.min(axis=0), end) / 20, end, _INSTANTS)
    return np.vstack((np.zeros(len(end)), times))


def _response(start: Start, times_h: Floats) -> Callable[[Floats], tuple[Floats, Floats]]:
    """Return the function from load to the hot spot and top oil at the given times."""
    left = np.exp(-times_h / thermal.time_constants_h(start.unit)[:, None, :])
    gone, (old_oil, old_h1, old_h2) = 1 - left, left * start.lags[:, None, :]
    old_gradient = old_h1 - old_h2 + start.extra_gradient_k
    new_gradient = np.multiply(start.unit.k21, gone[1] - gone[2]) + gone[2]

    def temperatures(load_pu: Floats) -> tuple[Floats, Floats]:
        oil, h1, h2 = thermal.steady_lags(start.unit, load_pu, start.ambient_c)
        top_oil = old_oil + gone[0] * oil
        return top_oil + old_gradient + new_gradient * (h1 - h2), top_oil

    return temperatures


def peaks_c(start: Start, load_pu: Floats, hours: ArrayLike) -> tuple[Floats, Floats]:
    """Return the highest hot spot and the highest top oil at any moment of the period."""
    hot_spot, top_oil = _response(start, _instants_h(start, hours))(load_pu)
    return hot_spot.max(axis=0), top_oil.max(axis=0)


def highest_load(start: Start, hours: ArrayLike, limits: Floats) -> tuple[Floats, Floats]:
    """Return the highest load that keeps the limits at every moment, and which binds, as an index into `Limits`.

    `limits` has a row for each of its fields. The load is 0 where even no load would keep them.
    """
    temperatures = _response(start, _instants_h(start, hours))

    def beyond_k(load_pu: Floats) -> Floats:
        peaks: Floats = np.array([path.max(axis=0) for path in temperatures(load_pu)])
        return peaks - limits[1:] - 1e-9

    kept, broken = np.zeros_like(limits[0]), limits[0]
    for _ in range(_HALVINGS):
        middle = (kept + broken) / 2
        over = beyond_k(middle).max(axis=0) > 0
        kept, broken = np.where(over, kept, middle), np.where(over, middle, broken)
    beyond = beyond_k(broken)
    cool = beyond.max(axis=0) <= 0
    return np.where(cool, broken, kept), np.where(cool, 0, 1 + beyond.argmax(axis=0))


def hours_to_limits(start: Start, load_pu: Floats, limits: Limits) -> list[float]:
    """Return when one transformer's hot spot, and its top oil, first pass their limits; infinite for never."""
    found = []
    for index, limit in enumerate(limits[1:]):
        times = _instants_h(start, np.inf)
        for _ in range(3):
            over = _response(start, times)(load_pu)[index][:, 0] > limit + 1e-9
            if not (first := int(over.argmax())):
                break
            times = np.linspace(times[first - 1], times[first], _INSTANTS)
        found.append(float(times[0, 0]) if over.any() else np.inf)
    return found


def aged_hours(start: Start, rate: Callable[[Floats], Floats], load_pu: Floats, hours: Floats) -> Floats:
    """Return the integral of the ageing rate along the hot spot."""
    targets, tau_h = thermal.steady_lags(start.unit, load_pu, start.ambient_c), thermal.time_constants_h(start.unit)
    level, excess = thermal.Course(start.lags, targets, tau_h, start.extra_gradient_k).hot_spot_path()
    return lags.integrate(rate, level, excess, tau_h, as_hours(hours, "hours"))[0]

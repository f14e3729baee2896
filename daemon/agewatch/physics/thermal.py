"""Top-oil and hot-spot temperatures of an oil-immersed transformer.

Both models are three first-order lags: the oil, and h1 and h2, whose difference is the hot-spot gradient.
IEC 60076-7 lets the oil lag behind ambient plus its rise. IEEE C57.91 clause 7 lets only the rise lag, and has no h2.
Inputs are steps: each holds until the next.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agewatch.physics import ArrayLike, Floats, lags
from agewatch.physics.lengths import as_hours

_STEPS_AT_ONCE = 8192


class Constants(NamedTuple):
    """One cooling stage. Each number may instead be an array with a value for each step."""

    top_oil_rise_k: ArrayLike
    hot_spot_gradient_k: ArrayLike
    loss_ratio: ArrayLike
    oil_exponent: ArrayLike
    """x in IEC, n in IEEE."""
    winding_exponent: ArrayLike
    """y in IEC, 2m in IEEE."""
    k11: ArrayLike
    k21: ArrayLike
    k22: ArrayLike
    tau_oil_min: ArrayLike
    tau_winding_min: ArrayLike
    ambient_lags: bool = True
    """True for IEC, False for IEEE."""


# IEC 60076-7's recommended constants, with its example rises and loss ratios. It gives no examples for restricted
# oil flow, so those rows repeat the unrestricted ones.
IEC = {
    "distribution ONAN": Constants(55, 23, 5, 0.8, 1.6, 1, 1, 2, 180, 4),
    "ONAN restricted": Constants(52, 26, 6, 0.8, 1.3, 0.5, 3, 2, 210, 10),
    "ONAN": Constants(52, 26, 6, 0.8, 1.3, 0.5, 2, 2, 210, 10),
    "ONAF restricted": Constants(52, 26, 6, 0.8, 1.3, 0.5, 3, 2, 150, 7),
    "ONAF": Constants(52, 26, 6, 0.8, 1.3, 0.5, 2, 2, 150, 7),
    "OF restricted": Constants(56, 22, 6, 1, 1.3, 1, 1.45, 1, 90, 7),
    "OF": Constants(56, 22, 6, 1, 1.3, 1, 1.3, 1, 90, 7),
    "OD": Constants(49, 29, 6, 1, 2, 1, 1, 1, 90, 7),
}
_IEEE_N_M = {"ONAN": (0.8, 0.8), "ONAF": (0.9, 0.8), "OF": (0.9, 0.8), "OD": (1.0, 1.0)}
# Clause 7 takes rises and time constants from the unit's test report; without one, IEC's stand in.
IEEE = {
    name: IEC[name]._replace(oil_exponent=n, winding_exponent=2 * m, k11=1, k21=1, k22=1, ambient_lags=False)
    for name in IEC
    for n, m in [_IEEE_N_M[name.removeprefix("distribution ").removesuffix(" restricted")]]
}


class Course(NamedTuple):
    """The three lags at the start of each step, and where each is heading. The rows are oil, h1 and h2."""

    lags: Floats
    targets: Floats
    tau_h: Floats
    offset_c: Floats
    """What is added to the oil lag without delay: the ambient in IEEE, nothing in IEC."""

    @property
    def top_oil_c(self) -> Floats:
        oil: Floats = self.lags[0]
        return oil + self.offset_c

    @property
    def hot_spot_c(self) -> Floats:
        gradient: Floats = self.lags[1] - self.lags[2]
        return self.top_oil_c + gradient

    def hot_spot_path(self) -> tuple[Floats, Floats]:
        """Return the level and the excesses in hot spot = level + Σ excess·exp(−t/tau) within each step."""
        excess = self.lags - self.targets
        excess[2] *= -1
        return self.offset_c + self.targets[0] + self.targets[1] - self.targets[2], excess


def time_constants_h(unit: Constants) -> Floats:
    """Return k11·τo, k22·τw and τo/k22, a row each."""
    minutes = (
        np.multiply(unit.k11, unit.tau_oil_min),
        np.multiply(unit.k22, unit.tau_winding_min),
        np.divide(unit.tau_oil_min, unit.k22),
    )
    return np.array(minutes, np.float64).reshape(3, -1) / 60


def steady_lags(unit: Constants, load_pu: Floats, ambient_c: Floats, oil_load_pu: Floats | None = None) -> Floats:
    """Return what the lags move toward: [ambient +] rise·((1 + R·K²)/(1 + R))^x, k21·g·K^y, (k21 − 1)·g·K^y.

    A negative load is power that flows the other way, and heats as much. `oil_load_pu` takes K's place in the oil's
    term, where other windings or a tap make the load loss differ from R·K².
    """
    load_pu = np.abs(load_pu)
    oil_load_pu = load_pu if oil_load_pu is None else oil_load_pu
    losses = (1 + np.multiply(unit.loss_ratio, oil_load_pu**2)) / np.add(1, unit.loss_ratio)
    rise = np.multiply(unit.top_oil_rise_k, np.power(losses, unit.oil_exponent))
    gradient = np.multiply(unit.hot_spot_gradient_k, np.power(load_pu, unit.winding_exponent))
    h1 = np.multiply(unit.k21, gradient)
    return np.array((rise + ambient_c if unit.ambient_lags else rise, h1, h1 - gradient))


def course(
    unit: Constants,
    step_h: Floats,
    load_pu: Floats,
    ambient_c: Floats,
    start: Floats | None = None,
    oil_load_pu: Floats | None = None,
) -> Course:
    """Follow the lags through n instants, which are the n − 1 `step_h` apart.

    Where an input that drives them is NaN the lags are unknown. They start, and start again after such a gap, in steady
    state, unless `start` gives them.
    """
    step_h, ambient_c = as_hours(step_h, "step_h"), np.asarray(ambient_c, np.float64)
    targets, tau_h = steady_lags(unit, load_pu, ambient_c, oil_load_pu), time_constants_h(unit)
    path = _follow(targets, tau_h, step_h, np.isnan(targets[0]), start)
    return Course(path, targets, tau_h, np.zeros(1) if unit.ambient_lags else ambient_c)


def without_ambient(unit: Constants, path: Course, step_h: Floats, ambient_c: Floats, start_k: float | None) -> Course:
    """Return the same course as rises over the air. `start_k` is the top oil's rise at the first instant, if known."""
    if not unit.ambient_lags:
        return path._replace(offset_c=np.zeros(1))
    step_h = as_hours(step_h, "step_h")
    rises, targets = path.lags.copy(), path.targets.copy()
    targets[0] -= ambient_c
    start = None if start_k is None else np.array([start_k])
    rises[:1] = _follow(targets[:1], path.tau_h[:1], step_h, np.isnan(targets[0]), start)
    return path._replace(lags=rises, targets=targets)


def _follow(targets: Floats, tau_h: Floats, step_h: Floats, unknown: NDArray[np.bool_], start: Floats | None) -> Floats:
    decay = np.exp(-step_h / (tau_h if tau_h.shape[1] == 1 else tau_h[:, :-1]))
    drive = (1 - decay) * targets[:, :-1]
    if gaps := unknown.any():
        restart = np.flatnonzero(unknown[:-1])
        decay[:, restart] = 0
        drive[:, restart] = np.nan_to_num(targets[:, restart + 1])
    first = targets[:, 0] if start is None else start
    path = lags.follow(np.where(unknown[0], 0.0, first), decay, drive)
    if gaps:
        path[:, unknown] = np.nan
    return path


def aged_hours(
    unit: Constants, rate: Callable[[Floats], Floats], step_h: Floats, load_pu: Floats, ambient_c: Floats
) -> Floats:
    """Return the ageing in each step of a profile that starts in steady state. `unit` has plain numbers."""
    step_h, load_pu, ambient_c = as_hours(step_h, "step_h"), np.asarray(load_pu), np.asarray(ambient_c)
    aged, start = np.empty(len(step_h)), None
    for first in range(0, len(step_h), _STEPS_AT_ONCE):
        steps = step_h[first : first + _STEPS_AT_ONCE]
        part = slice(first, first + len(steps))
        # The closing instant only carries the lags on, so it repeats the last inputs.
        load, ambient = (np.append(column[part], column[part][-1]) for column in (load_pu, ambient_c))
        path = course(unit, steps, load, ambient, start)
        level, excess = path.hot_spot_path()
        aged[part], _ = lags.integrate(rate, level[:-1], excess[:, :-1], path.tau_h, steps)
        start = None if np.isnan(path.lags[0, -1]) else path.lags[:, -1]
    return aged

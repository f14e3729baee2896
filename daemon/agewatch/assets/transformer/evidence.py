"""From the best evidence at each moment to a transformer's hot spot, and to the ageing along it."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agewatch.assets.transformer.channels import AIR, FIBRE, OIL
from agewatch.assets.transformer.settings import TransformerSettings
from agewatch.physics import Floats, lags, thermal

EVIDENCE = np.array(
    [
        *("measured_hot_spot", "measured_top_oil", "load_and_ambient", "load_and_default_ambient", "load_curve"),
        *("top_oil_alone", None),
    ],
    dtype=object,
)
HOT_SPOT, TOP_OIL, AMBIENT, DEFAULT_AMBIENT, CURVE, OIL_ALONE, NONE = range(len(EVIDENCE))


class Heat(NamedTuple):
    evidence: NDArray[np.intp]
    hot_spot_c: Floats
    """At each instant. With the top oil alone, it is only a lower bound."""
    unmeasured_c: Floats
    """The same by the model or the curve."""
    aged_h: Floats
    peak_c: Floats
    """With `aged_h`, for each step."""


def heat(
    settings: TransformerSettings,
    rate: Callable[[Floats], Floats],
    step_h: Floats,
    signals: Mapping[str, Floats],
    path: thermal.Course,
    load: Floats,
) -> Heat:
    """`signals` are the thermometers that are believed, with NaN wherever they are not."""
    level, excess = path.hot_spot_path()
    unmeasured, loaded = path.hot_spot_c, load == load
    evidence = np.full(len(load), DEFAULT_AMBIENT)
    if AIR in signals:
        evidence[signals[AIR] == signals[AIR]] = AMBIENT
    with_oil = signals[OIL] == signals[OIL] if OIL in signals else np.zeros(len(load), np.bool_)
    if curve := settings.hot_spot_curve:
        evidence[:] = CURVE
        unmeasured = level = along_curve(curve, load)
        excess[:, ~with_oil] = 0
    if with_oil.any():
        evidence[with_oil] = TOP_OIL
        level = np.where(with_oil, signals[OIL] + path.targets[1] - path.targets[2], level)
        excess[0, with_oil] = 0
    evidence[~loaded] = NONE

    def take_as_read(channel: str, where: NDArray[np.bool_], which: int) -> Floats:
        evidence[where], excess[:, where] = which, 0
        return np.where(where, signals[channel], level)

    if settings.cross_checks and (alone := with_oil & ~loaded).any():
        level = take_as_read(OIL, alone, OIL_ALONE)
    if FIBRE in signals:
        level = take_as_read(FIBRE, signals[FIBRE] == signals[FIBRE], HOT_SPOT)
    tau_h = path.tau_h if path.tau_h.shape[1] == 1 else path.tau_h[:, :-1]
    aged_h, peak_c = lags.integrate(rate, level[:-1], excess[:, :-1], tau_h, step_h)
    return Heat(evidence, level + excess.sum(axis=0), unmeasured, aged_h, peak_c)


def along_curve(curve: list[tuple[float, float]], load: Floats) -> Floats:
    """Interpolate. Below the curve its first value holds and above it the last slope, so that neither flatters."""
    loads, temperatures = np.array(curve).T
    slope = (temperatures[-1] - temperatures[-2]) / (loads[-1] - loads[-2])
    hot_spot: Floats = np.interp(load, loads, temperatures) + slope * np.maximum(load - loads[-1], 0)
    return hot_spot

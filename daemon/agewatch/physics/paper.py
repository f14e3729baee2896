"""Thermal ageing of transformer paper (Lee et al., 2018, equations 1 and 9 to 11).

These formulas are published with 273, not 273.15, and keep it so that the rate is exactly 1 at 110 °C.
"""

import numpy as np

from agewatch.physics import HOURS_A_YEAR, ArrayLike, Floats

NORMAL_LIFE_H = 180_000.0
NEW_DP, END_DP = 1000.0, 200.0
"""The degree of polymerisation of new paper, and at the end of its life."""


def upgraded_rate(hot_spot_c: ArrayLike) -> Floats:
    """Return F_AA = exp(15000/383 − 15000/(θ + 273)) for thermally upgraded paper."""
    return np.exp(15000 / 383 - 15000 / (np.asarray(hot_spot_c, np.float64) + 273))


def kraft_rate(hot_spot_c: ArrayLike) -> Floats:
    """Return the ageing rate 2^((θ − 98)/6) of paper that is not upgraded."""
    return np.exp2((np.asarray(hot_spot_c, np.float64) - 98) / 6)


def per_unit_life(hot_spot_c: ArrayLike) -> Floats:
    """Return 9.8e-18 · exp(15000/(θ + 273)): the life of upgraded paper, as a share of its life at 110 °C."""
    return 9.8e-18 * np.exp(15000 / (np.asarray(hot_spot_c, np.float64) + 273))


def loss_of_life_pct(aged_h: float, normal_life_h: float = NORMAL_LIFE_H) -> float:
    return 100 * aged_h / normal_life_h


def remaining_life_years(used_h: float, rate: float, life_h: float = NORMAL_LIFE_H) -> float:
    """Return the years until `life_h` is used up, at `rate` aged hours an hour."""
    return max(life_h - used_h, 0.0) / rate / HOURS_A_YEAR

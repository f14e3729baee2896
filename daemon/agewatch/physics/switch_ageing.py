"""Ageing of the seals and the insulation of a gas-insulated switch (Park et al., section 2.2)."""

import numpy as np

from agewatch.physics import ArrayLike, Floats

ROOM_C = 20.0
HALVING_K = 10.0
VOLTAGE_EXPONENT = 14.0
SEAL_SHAPE = 1.1
INSULATION_SHAPE = 3.9


def seal_rate(temperature_c: ArrayLike, reference_c: float = ROOM_C, halving_k: float = HALVING_K) -> Floats:
    """Return 2^((T − T_ref)/10): how much faster a seal ages than at the reference (equation 4)."""
    return np.exp2((np.asarray(temperature_c, np.float64) - reference_c) / halving_k)


def insulation_rate(voltage_pu: ArrayLike, exponent: float = VOLTAGE_EXPONENT) -> Floats:
    """Return (V/V_rated)^n: how much faster insulation ages than at rated voltage (equation 5)."""
    return np.power(np.abs(np.asarray(voltage_pu, np.float64)), exponent)


def compression_set(new_mm: float, compressed_mm: float, released_mm: float) -> float:
    """Return (d1 − d3)/(d1 − d2): how much of its squeeze a seal keeps once freed. Above 0.8 it no longer seals."""
    return (new_mm - released_mm) / (new_mm - compressed_mm)


def leak_allowance_factor(temperature_c: float) -> int:
    """Return the permitted leak rate as a multiple of that at room temperature (table 3).

    The table lists single temperatures. A larger allowance is granted only once its temperature is reached.
    """
    if temperature_c <= -50:
        return 6
    return 1 if -5 < temperature_c < 40 else 3

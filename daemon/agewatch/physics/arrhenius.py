"""The Arrhenius law of thermal ageing (Kim, Jeong and Hong, equation 10 and section 4.2)."""

import numpy as np

from agewatch.physics import ArrayLike, Floats

GAS_KJ_MOL_K = 8.314462618e-3
KJ_MOL_AN_EV = 96.48533212
ZERO_C_K = 273.15


def acceleration(temperature_c: ArrayLike, reference_c: float, energy_kj_mol: float) -> Floats:
    """Return exp(E/R · (1/T_ref − 1/T)), with T in kelvin: the hours at `reference_c` that age as much as one hour."""
    kelvin = np.asarray(temperature_c, np.float64) + ZERO_C_K
    return np.exp(energy_kj_mol / GAS_KJ_MOL_K * (1 / (reference_c + ZERO_C_K) - 1 / kelvin))


def effective_c(rate: ArrayLike, reference_c: float, energy_kj_mol: float) -> Floats:
    """Return the constant temperature whose `acceleration` is `rate`: 1/T = 1/T_ref − R/E · ln(rate)."""
    log_rate = np.log(np.asarray(rate, np.float64))
    return 1 / (1 / (reference_c + ZERO_C_K) - GAS_KJ_MOL_K / energy_kj_mol * log_rate) - ZERO_C_K

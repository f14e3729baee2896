"""SF6 as a real gas. Pressures are absolute and in kPa, densities in kg/m³.

The coefficients are our own least-squares fits to CoolProp 8.1.0, which implements the reference equation of Guder and
Wagner (2009). They cover the gas from −49 to 120 °C and up to `MAX_KPA`.
"""

import numpy as np

from agewatch.physics import ArrayLike, Floats
from agewatch.physics.arrhenius import GAS_KJ_MOL_K, ZERO_C_K

MAX_KPA = 1500.0

_GAS_KJ_KG_K = GAS_KJ_MOL_K / 0.1460554
_CRITICAL_K = 318.7232
_CRITICAL_KPA = 3754.98


def _virial(gas_c: ArrayLike) -> tuple[Floats, Floats, Floats]:
    """Return R·T, and the second and third virial coefficients as polynomials in 293.15/T − 1."""
    kelvin = np.asarray(gas_c, np.float64) + ZERO_C_K
    x = 293.15 / kelvin - 1
    second = -1e-2 * (0.195489 + x * (0.435359 + x * (0.225156 + x * 0.194235)))
    third = 1e-4 * (0.008229 - x * (0.010768 + x * 0.093592))
    return _GAS_KJ_KG_K * kelvin, second, third


def pressure(density_kg_m3: ArrayLike, gas_c: ArrayLike) -> Floats:
    """Return p = ρ·R·T·(1 + B·ρ + C·ρ²), which holds while it is below the vapour pressure."""
    rho = np.asarray(density_kg_m3, np.float64)
    rt, second, third = _virial(gas_c)
    return rho * rt * (1 + rho * (second + rho * third))


def density(pressure_kpa: ArrayLike, gas_c: ArrayLike) -> Floats:
    """Invert `pressure`, by Newton's method from the ideal gas."""
    rt, second, third = _virial(gas_c)
    rho = ideal = np.asarray(pressure_kpa, np.float64) / rt
    for _ in range(4):
        rho = rho - (rho * (1 + rho * (second + rho * third)) - ideal) / (1 + rho * (2 * second + 3 * rho * third))
    return rho


def vapour_pressure(gas_c: ArrayLike) -> Floats:
    """Return the pressure at which the gas condenses: ln(p/p_c) = (a·τ + b·τ^1.5 + c·τ³)/(1 − τ), τ = 1 − T/T_c.

    Above the critical temperature, 45.6 °C, it is the critical pressure.
    """
    tau = np.maximum(1 - (np.asarray(gas_c, np.float64) + ZERO_C_K) / _CRITICAL_K, 0)
    exponent: Floats = tau * (-7.039605 + 1.349528 * np.sqrt(tau) - 2.736446 * tau * tau) / (1 - tau)
    return _CRITICAL_KPA * np.exp(exponent)

"""Water in oil and paper, the ageing that it speeds, and bubbles. No constant here is checked against its source."""

import math

Three = tuple[float, float, float]

DRY_PCT = 0.5
# For each paper: A (1/h) without air at 0.5, 1.5 and 3.5 % of water, and E (kJ/mol); then A and E with air.
AGEING = {
    "kraft": ((4.1e10, 1.5e11, 4.5e11), 128.0, 4.6e5, 89.0),
    "upgraded": ((1.6e4, 3.0e4, 6.1e4), 86.0, 3.2e4, 82.0),
}


def saturation_ppm(oil_c: float, a: float, b_k: float) -> float:
    """Return the water that oil can hold: log10 S = a − b/T."""
    return math.pow(10, a - b_k / (oil_c + 273.15))


def vapour_atm(saturation: float, oil_c: float) -> float:
    """Return the vapour pressure of the water in oil at a relative saturation from 0 to 1, by Buck's equation."""
    return saturation * 0.61121 * math.exp((18.678 - oil_c / 234.5) * oil_c / (257.14 + oil_c)) / 101.325


def paper_water_pct(pressure_atm: float, paper_c: float, exponent: float, b_k: float) -> float:
    """Return the water in paper that is in equilibrium with a vapour pressure, after Fessler: ∝ p^exponent·exp(b/T)."""
    return 100 * 2.173e-7 * math.pow(pressure_atm, exponent) * math.exp(b_k / (paper_c + 273.15))


def bubbling_c(water_pct: float, pressure_torr: float, gas_pct: float, of_water: Three, of_gas: Three) -> float:
    """Return the hot spot at which paper gives off bubbles, after Oommen and Lindgren.

    It is a/(b + c·ln W − ln P) − 273 − exp(d·W)·g^e/f.
    """
    (a, b, c), (d, e, f) = of_water, of_gas
    without_gas = a / (b + c * math.log(water_pct) - math.log(pressure_torr)) - 273
    return without_gas - math.exp(d * water_pct) * math.pow(gas_pct, e) / f


def heat_factor(hot_spot_c: float, energy_kj_mol: float) -> float:
    """Return exp(−E/RT). Times A, it is the rise of 1/DP in an hour."""
    return math.exp(-1000 * energy_kj_mol / (8.314 * (hot_spot_c + 273)))


def water_factor_per_h(water_pct: float, factors: Three) -> float:
    """Return A from its values at 0.5, 1.5 and 3.5 %. ln A is linear between them and above, and flat below."""
    dry, moist, wet = factors
    if water_pct < 1.5:
        return dry * math.pow(moist / dry, max(water_pct - DRY_PCT, 0))
    return moist * math.pow(wet / moist, (water_pct - 1.5) / 2)

"""Cable ageing after Kim, Jeong and Hong (KEPRI), "Evaluation of cable life based on the condition monitoring"."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agewatch.physics import ArrayLike
from agewatch.physics.arrhenius import acceleration, effective_c
from agewatch.physics.lengths import as_hours

Curve = Sequence[tuple[float, float]]
"""Pairs of an equivalent age and the value that a test gives at that age, by rising age."""


class Material(NamedTuple):
    """A polymer that lasts `life_years` at a constant `reference_c`."""

    energy_kj_mol: float
    reference_c: float
    life_years: float


NEOPRENE = Material(94.39, 30.0, 30.0)
"""The jacket of section 4.1. Its life ends when its elongation at break has halved (section 5)."""

INDENTER_BLIND_YEARS, INDENTER_BLIND_AT_C = 20.0, 30.0
"""The jacket's indenter modulus did not move in its first 20 years at 30 °C (section 4.3.3)."""


class Duty(NamedTuple):
    """A span of service, as one material feels it."""

    hours: float
    mean_c: float
    effective_c: float


def duty_of_steps(temperature_c: ArrayLike, hours: ArrayLike, energy_kj_mol: float) -> Duty:
    """Return the duty of temperatures that each last for some hours."""
    temperatures, weights = np.asarray(temperature_c, np.float64), as_hours(hours, "hours")
    mean_c = float(np.average(temperatures, weights=weights))
    rate = np.average(acceleration(temperatures, mean_c, energy_kj_mol), weights=weights)
    return Duty(float(weights.sum()), mean_c, float(effective_c(rate, mean_c, energy_kj_mol)))


def oven_h(service_h: float, service_c: float, oven_c: float, energy_kj_mol: float) -> float:
    """Return the hours in an oven that age as much as `service_h` at `service_c` (section 4.2)."""
    return service_h * float(acceleration(service_c, oven_c, energy_kj_mol))


def mean_understates_pct(duty: Duty, energy_kj_mol: float) -> float:
    """Return the share of a duty's ageing that is missed by ageing at its mean temperature."""
    return max(100 * (1 - float(acceleration(duty.mean_c, duty.effective_c, energy_kj_mol))), 0.0)


def age_on_curve(curve: Curve, value: float) -> float:
    """Return the age at which a strictly rising or falling curve has a value. Beyond an end, return that end's age."""
    values, ages = zip(*sorted((value, age) for age, value in curve), strict=True)
    return float(np.interp(value, values, ages))


def curve_from(curve: Curve, age: float) -> Curve:
    """Return the part of a curve from an age on."""
    if age <= curve[0][0]:
        return curve
    ages, values = zip(*curve, strict=True)
    return [(age, float(np.interp(age, ages, values))), *(point for point in curve if point[0] > age)]

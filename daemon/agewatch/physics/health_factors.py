"""What duty, place, gas, oil and furan do to a health score, after CNAIM 2.1.

Contains public sector information licensed under the Open Government Licence v3.0.
"""

from bisect import bisect_left
from collections.abc import Sequence
from typing import Literal, NamedTuple

from agewatch.physics.health import END_OF_LIFE, NEW, WORST

Level = Literal["HV", "EHV", "132 kV"]
"""6.6 to 20 kV, 33 to 66 kV, and 132 kV."""

_LEAST_GAS_SUM = 60


class Modifier(NamedTuple):
    """What one kind of evidence multiplies a score by, and the least score that it allows."""

    factor: float
    collar: float = NEW


def _step(value: float, edges: Sequence[float], steps: Sequence[float]) -> float:
    return steps[bisect_left(edges, value)]


def location(factors: Sequence[float], *, indoors: bool) -> float:
    """One factor from those of coast, altitude and corrosion."""
    harsh = [factor for factor in factors if factor > 1]
    outdoors = max(harsh) + 0.05 * (len(harsh) - 1) if harsh else min(factors, default=1.0)
    return 0.9 + 0.25 * (outdoors - 0.9) if indoors else outdoors


def gas_sum(h2: float, ch4: float, c2h6: float, c2h4: float, c2h2: float) -> float:
    """The weighted sum of the scores of five gases, each in ppm."""
    scores = (0, 2, 4, 10, 16)
    return (
        50 * _step(h2, (20, 40, 100, 200), scores)
        + 30 * sum(_step(ppm, (10, 20, 50, 150), scores) for ppm in (ch4, c2h6, c2h4))
        + 120 * _step(c2h2, (1, 5, 20, 100), (0, 2, 4, 8, 10))
    )


def gas(level: Level, total: float, previous: float | None) -> Modifier:
    """From two weighted sums. CNAIM leaves a rise from 0 open; here it counts from the least sum above 0."""
    collar = min(max(total / 220, NEW), WORST)
    if level == "HV" or previous is None or total == previous:
        return Modifier(1.0, collar)
    change = 100 * (total - (previous or _LEAST_GAS_SUM)) / (previous or _LEAST_GAS_SUM)
    return Modifier(_step(change, (-5, 5, 25, 100), (0.9, 1, 1.1, 1.2, 1.5)), collar)


def oil(level: Level, water_ppm: float | None, acidity: float | None, breakdown_kv: float | None) -> Modifier:
    """From an oil test, with acidity in mg KOH/g. What was not tested scores 0, and then the factor is at least 1."""
    scores, top = (0, 2, 4, 8, 10), level == "132 kV"
    acid_edges = (0.05, 0.1, 0.2, 0.3) if top else (0.15, 0.3, 0.5) if level == "HV" else (0.1, 0.15, 0.3, 0.4)
    tests = (
        (80, water_ppm, (15, 20, 30, 40) if top else (15, 30, 40, 50), scores),
        (80, breakdown_kv, (40, 50, 60) if top else (30, 40, 50), (10, 4, 2, 0)),
        (125, acidity, acid_edges, scores[1:] if level == "HV" else scores),
    )
    total = sum(weight * _step(value, edges, steps) for weight, value, edges, steps in tests if value is not None)
    if level == "HV":
        factor = _step(total, (250, 500, 1000), (1, 1.1, 1.2, 1.4))
    else:
        factor = _step(total, (50, 200, 500, 1000), (0.9, 1, 1.05, 1.1, 1.2))
    if None in (water_ppm, acidity, breakdown_kv):
        factor = max(factor, 1)
    return Modifier(factor, END_OF_LIFE if total > 1000 else NEW)


def furan(ppm: float) -> Modifier:
    """From 2-FAL in the oil."""
    collar = min(max(2.33 * ppm**0.68, NEW), WORST)
    return Modifier(_step(ppm, (4, 5, 6, 7), (1, 1.1, 1.25, 1.4, 1.6)), collar)


def load_duty(level: Level, peak_percent: float) -> float:
    """A transformer's duty, from its peak load."""
    factors = (0.9, 0.95, 1, 1.4) if level == "HV" else (1, 1.05, 1.1, 1.4)
    return _step(peak_percent, (50, 70, 100), factors)


def tap_duty(taps_per_day: float) -> float:
    """A tap changer's duty."""
    return _step(taps_per_day, (7, 14, 28), (0.9, 1, 1.2, 1.3))


def cable_duty(load_percent: float, voltage_percent: float) -> float:
    """A cable's duty, from its load and its voltage as a share of the design's."""
    load = _step(load_percent, (50, 70, 100), (1, 1.1, 1.3, 2))
    return (load + _step(voltage_percent, (40, 55, 70), (0.7, 0.8, 0.9, 1))) / 2


def coast(km: float) -> float:
    """The location factor for the distance to the sea."""
    return _step(km, (1, 5, 10, 20), (1.35, 1.1, 1.05, 1, 0.9))


def altitude(metres: float) -> float:
    """The location factor for the height above the sea."""
    return _step(metres, (100, 200, 300), (0.9, 1, 1.05, 1.1))


def corrosion(category: float) -> float:
    """The location factor for a corrosion class of 1 to 5."""
    return _step(category, (1, 2, 3, 4), (0.9, 0.95, 1, 1.1, 1.25))

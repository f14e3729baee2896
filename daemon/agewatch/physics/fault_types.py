"""The type of fault that the gases in mineral oil point to: Duval's triangles and pentagons, and the IEC ratios.

Gases are in ppm. Each method returns a key of `MEANINGS`, or None where it has no answer.
"""

import math
from typing import NamedTuple

Point = tuple[float, float]

MEANINGS = {
    "PD": "partial discharge",
    "D1": "discharge of low energy",
    "D2": "discharge of high energy",
    "D1/D2": "discharge of low or high energy",
    "DT": "discharge and heat together",
    "T1": "heat under 300 °C",
    "T2": "heat of 300 to 700 °C",
    "T3": "heat over 700 °C",
    "T3-H": "heat over 700 °C, in oil only",
    "S": "stray gassing",
    "O": "overheating without carbonisation",
    "C": "possible carbonisation of paper",
    "ND": "not determined",
}
FAMILIES = {"PD": "partial discharge", "DT": "mixed"} | dict.fromkeys(("D1", "D2"), "discharge")
FAMILIES |= dict.fromkeys(("T1", "T2", "T3"), "thermal")
"""For each zone of triangle 1."""


class Gases(NamedTuple):
    """In the order of the pentagon's corners, anticlockwise from the top."""

    h2: float
    c2h6: float
    ch4: float
    c2h4: float
    c2h2: float


def _percentages(*ppm: float) -> list[float]:
    # Rounded, so that a sample that is exactly on an edge stays there.
    return [round(100 * one / sum(ppm), 9) for one in ppm]


def triangle1(gases: Gases) -> str | None:
    if not gases.ch4 + gases.c2h4 + gases.c2h2:
        return None
    ch4, c2h4, c2h2 = _percentages(gases.ch4, gases.c2h4, gases.c2h2)
    if ch4 >= 98:
        return "PD"
    if c2h2 < 4 and c2h4 < 50:
        return "T1" if c2h4 < 20 else "T2"
    if c2h2 < 15 and c2h4 >= 50:
        return "T3"
    if c2h2 >= 13 and c2h4 < 23:
        return "D1"
    return "D2" if c2h2 >= 29 or (c2h2 >= 13 and c2h4 < 40) else "DT"


def triangle4(gases: Gases) -> str | None:
    """Refine a PD, T1 or T2 of triangle 1."""
    if triangle1(gases) not in ("PD", "T1", "T2"):
        return None
    h2, ch4, c2h6 = _percentages(gases.h2, gases.ch4, gases.c2h6)
    if c2h6 < 1 and 2 <= ch4 < 15:
        return "PD"
    if c2h6 < 24:
        return "C" if ch4 >= 36 else "S"
    if c2h6 < 30:
        return "C" if h2 < 15 else "S"
    if h2 < 9:
        return "O"
    return "S" if c2h6 < 46 else "ND"


def triangle5(gases: Gases) -> str | None:
    """Refine a T2 or T3 of triangle 1."""
    if triangle1(gases) not in ("T2", "T3"):
        return None
    _, c2h4, c2h6 = _percentages(gases.ch4, gases.c2h4, gases.c2h6)
    if c2h4 < 1 and 2 <= c2h6 < 14:
        return "PD"
    if c2h4 < 10:
        return "S" if 14 <= c2h6 < 54 else "O"
    if c2h6 < 12:
        return "T2" if c2h4 < 35 else "T3"
    if c2h6 < 30:
        return "C" if c2h4 < (50 if c2h6 < 14 else 70) else "T3"
    return "ND" if c2h4 < 35 else "T3"


def triangle_point(ch4: float, c2h4: float, c2h2: float) -> Point:
    """Return a place in triangle 1, whose sides are 100 long: acetylene at the left, methane at the top."""
    total = ch4 + c2h4 + c2h2
    return 100 * (c2h4 + ch4 / 2) / total, 100 * ch4 / total * math.sqrt(3) / 2


TRIANGLE_1 = {
    zone: [triangle_point(*corner) for corner in corners]
    for zone, corners in {
        "PD": [(100, 0, 0), (98, 2, 0), (98, 0, 2)],
        "T1": [(98, 0, 2), (98, 2, 0), (80, 20, 0), (76, 20, 4), (96, 0, 4)],
        "T2": [(80, 20, 0), (50, 50, 0), (46, 50, 4), (76, 20, 4)],
        "T3": [(50, 50, 0), (0, 100, 0), (0, 85, 15), (35, 50, 15)],
        "DT": [
            (96, 0, 4),
            (46, 50, 4),
            (35, 50, 15),
            (0, 85, 15),
            (0, 71, 29),
            (31, 40, 29),
            (47, 40, 13),
            (87, 0, 13),
        ],
        "D2": [(64, 23, 13), (47, 40, 13), (31, 40, 29), (0, 71, 29), (0, 23, 77)],
        "D1": [(87, 0, 13), (64, 23, 13), (0, 23, 77), (0, 0, 100)],
    }.items()
}
"""The zones of `triangle1` as polygons, for drawing."""

_BOTH_PENTAGONS: dict[str, list[Point]] = {
    "PD": [(0, 33), (-1, 33), (-1, 24.5), (0, 24.5)],
    "D1": [(0, 40), (38, 12), (32, -6.1), (4, 16), (0, 1.5)],
    "D2": [(4, 16), (32, -6.1), (24.3, -30), (0, -3), (0, 1.5)],
    "S": [(0, 1.5), (-35, 3.1), (-38, 12.4), (0, 40), (0, 33), (-1, 33), (-1, 24.5), (0, 24.5)],
}
PENTAGON_1: dict[str, list[Point]] = {
    **_BOTH_PENTAGONS,
    "T3": [(0, -3), (24.3, -30), (23.5, -32.4), (1, -32.4), (-6, -4)],
    "T2": [(-6, -4), (1, -32.4), (-22.5, -32.4)],
    "T1": [(-6, -4), (-22.5, -32.4), (-23.5, -32.4), (-35, 3.1), (0, 1.5), (0, -3)],
}
PENTAGON_2: dict[str, list[Point]] = {
    **_BOTH_PENTAGONS,
    "T3-H": [(0, -3), (24.3, -30), (23.5, -32.4), (2.5, -32.4), (-3.5, -3)],
    "C": [(-3.5, -3), (2.5, -32.4), (-21.5, -32.4), (-11, -8)],
    "O": [(-3.5, -3), (-11, -8), (-21.5, -32.4), (-23.5, -32.4), (-35, 3.1), (0, 1.5), (0, -3)],
}
AXES = [(math.cos(angle), math.sin(angle)) for angle in map(math.radians, range(90, 450, 72))]
"""The direction of each of the `Gases`."""


def pentagon_point(gases: Gases) -> Point:
    """Return the centroid of the area whose corners are the gases' percentages along their axes."""
    # Without a floor, zeros could leave no area.
    radii = [max(100 * gas / sum(gases), 1e-9) for gas in gases]
    corners = [(radius * x, radius * y) for radius, (x, y) in zip(radii, AXES, strict=True)]
    # Neighbouring axes are all 72° apart, so each triangle's area is in proportion to the product of its two radii.
    areas = [radii[index - 1] * radii[index] for index in range(5)]
    x, y = (
        sum((corners[index - 1][axis] + corners[index][axis]) * areas[index] for index in range(5)) / (3 * sum(areas))
        for axis in (0, 1)
    )
    return x, y


def zone_at(zones: dict[str, list[Point]], point: Point) -> str | None:
    """Return the polygon that holds a point. An edge belongs to the zone on its left, so pure hydrogen is not D1."""
    x, y = point[0] - 1e-6, point[1]
    for zone, corners in zones.items():
        edges = zip(corners, corners[1:] + corners[:1], strict=True)
        if sum((y0 > y) != (y1 > y) and x < x0 + (y - y0) * (x1 - x0) / (y1 - y0) for (x0, y0), (x1, y1) in edges) % 2:
            return zone
    return None


def pentagon1(gases: Gases) -> str | None:
    return zone_at(PENTAGON_1, pentagon_point(gases)) if any(gases) else None


def pentagon2(gases: Gases) -> str | None:
    return zone_at(PENTAGON_2, pentagon_point(gases)) if any(gases) else None


def iec(gases: Gases) -> str | None:
    """Return the row of IEC 60599's table of ratios that fits. Many samples fit none, and D1 and D2 overlap."""
    arcing, heat = _ratio(gases.c2h2, gases.c2h4), _ratio(gases.ch4, gases.h2)
    temperature = _ratio(gases.c2h4, gases.c2h6)
    rows = {
        "PD": heat < 0.1 and temperature < 0.2,
        "D1": arcing > 1 and 0.1 <= heat <= 0.5 and temperature > 1,
        "D2": 0.6 <= arcing <= 2.5 and 0.1 <= heat <= 1 and temperature > 2,
        "T1": heat > 1 and temperature < 1,
        "T2": arcing < 0.1 and heat > 1 and 1 <= temperature <= 4,
        "T3": arcing < 0.2 and heat > 1 and temperature > 4,
    }
    return "/".join(zone for zone, fits in rows.items() if fits) or None


def _ratio(above: float, below: float) -> float:
    return above / below if below else math.inf if above else math.nan

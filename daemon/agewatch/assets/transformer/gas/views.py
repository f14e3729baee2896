"""How dissolved gas is shown. Each function takes the `gas` of a status."""

from collections.abc import Callable, Collection
from datetime import UTC
from functools import partial

from agewatch.assets.display import Curve, Diagram, Figure, Plot, Point, Table, Trail, Zone
from agewatch.assets.model import Report
from agewatch.assets.transformer.gas.findings import LABORATORY, SOURCES, TRIANGLE_GASES
from agewatch.assets.transformer.gas.notes import NAMES
from agewatch.physics import fault_types
from agewatch.physics.fault_types import MEANINGS, Gases
from agewatch_drivers.times import parse_time

_STATUSES = {1: "1, usual", 2: "2, watch", 3: "3, investigate"}
_METHODS = {"triangle1": "Triangle 1", "triangle4": "Triangle 4", "triangle5": "Triangle 5"}
_METHODS |= {"pentagon1": "Pentagon 1", "pentagon2": "Pentagon 2", "iec": "IEC ratios"}
_METHODS |= {"triangle1_of_rise": "Triangle 1, of the rise alone"}
_FORMULAS = {"h2": "H₂", "c2h6": "C₂H₆", "ch4": "CH₄", "c2h4": "C₂H₄", "c2h2": "C₂H₂"}
# Where the middle of a zone's corners is outside it, or too narrow for its name.
_TRIANGLE_LABELS = {"PD": (56.0, 85.5), "T1": (60.0, 76.0), "T2": (71.5, 56.5), "DT": (67.5, 28.0)}
_PENTAGON_LABELS = {"PD": (-3.5, 29.0), "S": (-15.0, 14.0), "T1": (-20.0, -8.0), "D2": (14.0, -5.0)}

FIGURES = (
    Figure("status", "Gas status", spell=_STATUSES.__getitem__, headline=True),
    Figure("as_of", "Gas, last read", spell=lambda moment: moment[:10], headline=True),
)


def _parts(gas: Report) -> dict[str, Report]:
    return {source.capitalize(): gas[source] for source in SOURCES if gas[source]}


def tables(gas: Report) -> list[Table]:
    parts = _parts(gas)
    if not parts:
        return []

    def row(label: str, spell: Callable[[Report], str | None]) -> list[list[str]]:
        cells = [spell(part) for part in parts.values()]
        return [[label, *(cell or "–" for cell in cells)]] if any(cells) else []

    rows = row("Fault family", lambda part: part["family"])
    rows += row("Status", lambda part: _STATUSES[part["status"]] + " (does not count)" * (not part["counts"]))
    rows += row("Date (UTC)", lambda part: part["as_of"][:10])
    rows += row("Limits for a unit that is", lambda part: "sealed" if part["sealed"] else "open to the air")
    for key, label in _METHODS.items():
        rows += row(label, partial(_zone, key))
    for key, name in NAMES.items():
        rows += row(name.capitalize(), partial(_level, key))
    family = [f"The gases point to a fault of the {gas['family']} family."] if gas["family"] else []
    reasons = Table(f"Why the gas status is {gas['status']}", [], [[line] for line in family + gas["reasons"]])
    return [table for table in (reasons, Table("Dissolved gas", ["", *parts], rows)) if table.rows]


def _zone(method: str, part: Report) -> str | None:
    return f"{part[method]}, {MEANINGS[part[method]]}" if part.get(method) else None


def _level(gas: str, part: Report) -> str | None:
    if gas not in part["ppm"]:
        return None
    words = [f"{part['ppm'][gas]:,g} ppm", *(key for key in ("high", "rising") if gas in part[key])]
    if gas in part["rising"] and (rate := part["rates_ppm_per_year"].get(gas)) is not None:
        words.append(f"{rate:+,.1f} a year")
    return ", ".join(words)


def plots(gas: Report) -> list[Plot]:
    found = []
    for source, part in _parts(gas).items():
        curves = [
            Curve(
                NAMES[key].capitalize(),
                [parse_time(one["time"], UTC) for one in known],
                [one["ppm"][key] for one in known],
            )
            for key in Gases._fields
            if len(known := [one for one in part["history"] if key in one["ppm"]]) > 1
        ]
        found += [Plot(f"Gas, by the {source.lower()}", "ppm", curves, {})] if curves else []
    return found


def diagrams(gas: Report) -> list[Diagram]:
    """Return triangle 1 and pentagon 1. Any sample lies in some fault's zone, so at status 1 there are none."""
    if (gas["status"] or 1) == 1:
        return []
    pentagon_corners = zip(Gases._fields, fault_types.AXES, strict=True)
    found = [
        Diagram(
            "Duval triangle 1",
            _zones(fault_types.TRIANGLE_1, _TRIANGLE_LABELS),
            {
                _FORMULAS["ch4"]: fault_types.triangle_point(1, 0, 0),
                _FORMULAS["c2h4"]: (100, 0),
                _FORMULAS["c2h2"]: (0, 0),
            },
            _trails(gas, TRIANGLE_GASES, lambda gases: fault_types.triangle_point(gases.ch4, gases.c2h4, gases.c2h2)),
        ),
        Diagram(
            "Duval pentagon 1",
            _zones(fault_types.PENTAGON_1, _PENTAGON_LABELS),
            {_FORMULAS[key]: (42 * x, 40 * y) for key, (x, y) in pentagon_corners},
            _trails(gas, Gases._fields, fault_types.pentagon_point),
        ),
    ]
    return [diagram for diagram in found if any(trail.points for trail in diagram.trails)]


def _zones(polygons: dict[str, list[Point]], labels: dict[str, Point]) -> list[Zone]:
    zones = []
    for name, corners in polygons.items():
        x, y = (sum(axis) / len(corners) for axis in zip(*corners, strict=True))
        zones.append(Zone(name, MEANINGS[name], corners, labels.get(name, (x, y))))
    return zones


def _trails(gas: Report, needed: Collection[str], place: Callable[[Gases], Point]) -> list[Trail]:
    trails = []
    for label, part in _parts(gas).items():
        # A laboratory leaves out what it does not find, and a monitor what it cannot measure.
        fewest = 2 if part is gas[LABORATORY] else len(needed)
        known = [
            one
            for one in part["history"]
            if len(values := [one["ppm"][key] for key in needed if key in one["ppm"]]) >= fewest and any(values)
        ]
        points = [place(Gases(*(one["ppm"].get(key, 0) for key in Gases._fields))) for one in known]
        trails.append(Trail(label, points, [one["time"][:10] for one in known]))
    return trails

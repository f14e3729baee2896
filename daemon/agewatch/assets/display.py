"""How a kind describes itself to people. The command line and the page draw these without knowing the kind."""

from collections.abc import Callable
from typing import Any, NamedTuple


class Figure(NamedTuple):
    """One key of an asset's status."""

    key: str
    label: str
    unit: str = ""
    spell: str | Callable[[Any], str] = ",.1f"
    """A format specification, or a function that gives the whole text."""
    headline: bool = False
    """Whether lists of all assets show it too."""

    def text(self, value: object) -> str:
        if value is None:
            return "not known"
        if callable(self.spell):
            return self.spell(value)
        return f"{value:{self.spell}} {self.unit}".rstrip()


class Caveat(NamedTuple):
    """Why an asset's figures are not those of the present."""

    label: str
    sentence: str


class Chart(NamedTuple):
    """Fields of an asset's rows that share an axis."""

    title: str
    unit: str
    fields: dict[str, str]
    """The label of each field."""


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]


class Tile(NamedTuple):
    """One part of an asset on a map."""

    label: str
    value: str
    state: str
    """A word for its condition."""
    level: int | None
    """0 for sound, 1 for a warning, 2 for a fault, and None where it is not known."""


class PartMap(NamedTuple):
    """An asset's parts, in the order in which they lie around it."""

    title: str
    tiles: list[Tile]


class Curve(NamedTuple):
    label: str
    times_us: list[int]
    values: list[float]
    band: tuple[list[float], list[float]] | None = None
    """The lower and upper edge of its uncertainty."""
    projected: bool = False


class Plot(NamedTuple):
    """Curves that come from a report, such as a trend or a forecast. One titled like a `Chart` is drawn onto it."""

    title: str
    unit: str
    curves: list[Curve]
    thresholds: dict[str, float]


Point = tuple[float, float]


class Zone(NamedTuple):
    name: str
    meaning: str
    corners: list[Point]
    label_at: Point


class Trail(NamedTuple):
    """Points in order of time, each with a caption."""

    label: str
    points: list[Point]
    captions: list[str]


class Diagram(NamedTuple):
    """A polygon that is divided into zones, with the way that an asset has taken through them. y points up."""

    title: str
    zones: list[Zone]
    corners: dict[str, Point]
    """What to write at the polygon's corners."""
    trails: list[Trail]


def spell_years(years: float) -> str:
    """Spell a remaining life. Thermal ageing alone gives centuries for a cool unit, which nothing else would last."""
    return "over 100 years" if years > 100 else f"{years:.1f} years"


def spell_second(moment: str) -> str:
    """Spell a status's time to the second. It is in UTC, which the caller says where there is room."""
    return moment[:19].replace("T", " ")


def spell_words(name: str) -> str:
    return name.replace("_", " ")

"""A network as its file gives it, and the choices of a study."""

import math
from collections.abc import Iterable
from enum import StrEnum
from pathlib import Path
from typing import NamedTuple

from agewatch.physics.outages import Weather

SHORTEST_SPELL_H = 0.01
LONGEST_SPELL_H = 1e6


class Kind(StrEnum):
    SOURCE = "source"
    BUS = "bus"
    LINE = "line"
    TRANSFORMER = "transformer"
    BREAKER = "breaker"
    FUSE = "fuse"
    DISCONNECT = "disconnect"
    OPEN_SWITCH = "open_switch"
    LOAD = "load"


class Isolation(StrEnum):
    SWITCHES = "switches"
    EACH = "each"


class Transfer(StrEnum):
    IF_FASTER = "if-faster"
    ALWAYS = "always"


class Options(NamedTuple):
    isolation: Isolation = Isolation.SWITCHES
    transfer: Transfer = Transfer.IF_FASTER
    order: int = 3
    weather: Weather = Weather()


class LoadStep(NamedTuple):
    """A row of Kim, Choi and Won's Table 4: all loads are at this share of `load_kw` for this share of the time."""

    load_pct: float
    probability: float


FULL_LOAD = (LoadStep(100.0, 1.0),)
MAX_LOAD_STEPS = 24


def checked_steps(pairs: Iterable[tuple[float, float]]) -> tuple[LoadStep, ...]:
    """Return the steps that ever occur, or raise ValueError with the mend."""
    steps = [LoadStep(*pair) for pair in pairs if pair[1]]
    if not all(0.01 <= step.load_pct <= 1000 and 0 < step.probability <= 1 for step in steps):
        raise ValueError("each step needs a percentage of the load from 0.01 to 1,000, then a probability from 0 to 1")
    if len(steps) > MAX_LOAD_STEPS:
        raise ValueError(f"has {len(steps)} steps. Merge them into {MAX_LOAD_STEPS} or fewer")
    # Thirds that are written as 0.333 pass.
    if abs((total := math.fsum(step.probability for step in steps)) - 1) > 0.002:
        raise ValueError(f"the probabilities add up to {total:g}. Make that 1")
    return tuple(LoadStep(step.load_pct, step.probability / total) for step in steps)


class Component(NamedTuple):
    id: str
    kind: Kind
    line: int
    asset: str = ""
    active_per_year: float = 0.0
    passive_per_year: float = 0.0
    switch_h: float = 0.0
    repair_h: float = 0.0
    customers: float = 0.0
    load_kw: float = 0.0
    maintenance_per_year: float = 0.0
    maintenance_h: float = 0.0
    adverse_per_year: float = 0.0

    @property
    def per_year(self) -> float:
        return self.active_per_year + self.passive_per_year

    @property
    def active_share(self) -> float:
        """The share of failures that are active, which holds for those from weather and wear too."""
        return self.active_per_year / self.per_year if self.per_year else 1.0

    @property
    def can_fail(self) -> bool:
        return bool(self.per_year or self.adverse_per_year or self.asset)


class Network(NamedTuple):
    path: Path
    components: list[Component]
    links: list[list[int]]
    """Each component's neighbours, by their places in `components`."""
    notes: list[str]

    def place(self, index: int) -> str:
        """Start a message about a component."""
        return f"{self.path}: line {self.components[index].line}: {self.components[index].id}"


class RatedNetwork(Network):
    """A network in which some components can carry only so much."""

    capacities_kw: dict[int, float]
    """By their places in `components`."""

"""A side of an asset's condition that is measured apart from the rest, as oil samples are beside the load.

An aspect has its own channels, state and hold times, and takes its settings from a table of the asset's. Its readings
never reach the model's own fold, so a yearly sample neither stretches the thermal account nor makes old figures look
fresh. Until its first reading it costs nothing, and its key in the status is null.

Its `report` is that key. The methods that show it get the asset's whole status, and only once it has had a reading.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar, Generic, Self, TypeVar

import msgspec

from agewatch.assets.display import Caveat, Diagram, Figure, Plot, Table
from agewatch.assets.logbook import Logbook
from agewatch.assets.rule import Rule
from agewatch_drivers.readings import Series

if TYPE_CHECKING:
    from agewatch.assets.model import Limits, Report, Rows
    from agewatch.assets.screening import Spurious

StateT = TypeVar("StateT", bound=msgspec.Struct)


class Aspect(ABC, Generic[StateT]):
    name: ClassVar[str]
    """Its key in the asset's status, and the `aspect` tag of its rows."""
    state_type: type[StateT]
    figures: ClassVar[Sequence[Figure]] = ()
    """Keys of its own report."""
    sensors: Sequence[str] = ()
    """As `Model.sensors`. Each needs a hold time."""
    logbook = Logbook()
    """The asset's, during `fold`. In `report` it has at least the events from the aspect's latest reading on.

    The events that may be entered are the model's.
    """

    @abstractmethod
    def default_limits(self) -> Mapping[str, "Limits"]:
        """Return its channels."""

    def default_holds_us(self) -> Mapping[str, int]:
        """Return how long its channels' values hold."""
        return {}

    def spurious(self, readings: Mapping[str, Series]) -> Iterable["Spurious"]:
        """Return readings to set aside, judged only by others of the same time. It gets every channel."""
        return ()

    def with_logbook(self, logbook: Logbook) -> Self:
        aspect = copy.copy(self)
        aspect.logbook = logbook
        return aspect

    @abstractmethod
    def fold(
        self, state: StateT, readings: Mapping[str, Series], holds_us: Mapping[str, int]
    ) -> tuple[StateT, list["Rows"]]:
        """Advance as `Model.fold` does. `holds_us` are the hold times as the site file has them."""

    @abstractmethod
    def report(self, state: StateT) -> "Report":
        """Return its key of the status. Any `notes` in it join the asset's."""

    def alarm_rules(self) -> Sequence[Rule]:
        """Return conditions that are judged on the asset's whole status, and dated by this aspect's readings."""
        return ()

    def tables(self, status: "Report") -> list[Table]:
        return []

    def plots(self, status: "Report") -> list[Plot]:
        return []

    def diagrams(self, status: "Report") -> list[Diagram]:
        return []

    def lapses(self, status: "Report", now_us: int) -> list[Caveat]:
        """As `Model.lapses`."""
        return []

    def against_forecast(self, status: "Report") -> list[str]:
        """Return findings that the forecast leaves out and that contradict it, each to follow the word "despite"."""
        return []

    def urgency(self, status: "Report") -> float:
        """Return a lower bound for `Model.urgency`."""
        return 0.0

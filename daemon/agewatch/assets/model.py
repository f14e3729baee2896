"""What a kind of asset must provide.

A model is a pure function from readings to results, cut into steps so that work can resume from a saved state. It does
no I/O and never reads the clock. Folding readings in any number of steps must give what one step gives.
"""

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import msgspec
from numpy.typing import NDArray

from agewatch.assets.display import Chart, Figure, PartMap, Plot, Table
from agewatch.assets.settings import AssetSettings
from agewatch_drivers.errors import suggest
from agewatch_drivers.readings import Series, Times
from agewatch_drivers.settings import SettingError
from agewatch_drivers.tables.layout import Layout

SettingsT = TypeVar("SettingsT", bound=AssetSettings)
StateT = TypeVar("StateT", bound=msgspec.Struct)

Report = dict[str, Any]
"""An asset's status, as JSON values. What is not known is None, never NaN."""


class Limits(NamedTuple):
    """The values that a working sensor can give."""

    min: float
    max: float
    max_change_per_h: float | None = None


class Wear(NamedTuple):
    """How far one part has come through its life, in hours of ageing at its reference conditions."""

    part: str
    used_h: float
    """All that is gone: at the start, observed, and estimated for the gaps."""
    life_h: float
    rate: float | None
    """Aged hours an hour at the observed duty."""
    observed_h: float
    """How long that rate was observed."""
    weibull: tuple[float, float] | None = None
    """The shape, and the share of parts that have failed by `life_h`, where the kind's method gives them."""


class Rows(NamedTuple):
    """Inputs and results for InfluxDB, charts and export: one row for each of the ascending `times`."""

    times: Times
    fields: Mapping[str, NDArray[Any]]
    """float64 columns, where NaN is no value, or object columns of text, where None is."""
    tags: Mapping[str, str] = {}
    """The part of the asset that the rows are about. Nothing that a late reading could change may be a tag."""

    def between(self, start_us: int, stop_us: int | None = None) -> "Rows":
        first = self.times.searchsorted(start_us)
        part = slice(first, None if stop_us is None else self.times.searchsorted(stop_us))
        return Rows(self.times[part], {name: column[part] for name, column in self.fields.items()}, self.tags)


class Model(ABC, Generic[SettingsT, StateT]):
    settings_type: type[SettingsT]
    state_type: type[StateT]
    """A frozen struct that can be built with no arguments, which is the state before the first reading."""
    revision: ClassVar[int] = 1
    """Raise it with any change to the state, the report or the results; stored histories are then recomputed."""
    whole_history: ClassVar[bool] = False
    """True where a reading can change rows before its own time. `fold` then always gets every reading at once."""
    revocable: ClassVar[Sequence[str]] = ()
    """Fields of both rows and report that one more reading can make unknown. InfluxDB would keep their old values."""
    figures: ClassVar[Sequence[Figure]] = ()
    charts: ClassVar[Sequence[Chart]] = ()

    def __init__(self, settings: SettingsT) -> None:
        """Raise SettingError for settings that do not fit together."""
        self.settings = settings
        self.channels = dict(self.default_limits())
        for channel, given in settings.limits.items():
            if channel not in self.channels:
                raise SettingError(f"limits.{channel}", self.why_not(channel))
            limits = self.channels[channel] = self.channels[channel]._replace(**given.model_dump(exclude_none=True))
            if limits.min >= limits.max:
                raise SettingError(f"limits.{channel}", f"leaves nothing between {limits.min:g} and {limits.max:g}.")
        identity = f"{self.revision} {settings.model_dump_json()}"
        self.fingerprint = hashlib.blake2b(identity.encode(), digest_size=12).hexdigest()

    @abstractmethod
    def default_limits(self) -> Mapping[str, Limits]:
        """Return every channel that this asset can use."""

    @abstractmethod
    def fold(self, state: StateT, readings: Mapping[str, Series]) -> tuple[StateT, list[Rows]]:
        """Advance by screened readings, all later than those folded before. No series is empty, and there is one."""

    @abstractmethod
    def report(self, state: StateT) -> Report:
        """Return the kind's keys of the status, with `notes`: sentences on how far to trust them."""

    def tables(self, report: Report) -> list[Table]:
        """Return what a status shows beside its figures."""
        return []

    def maps(self, report: Report) -> list[PartMap]:
        return []

    def plots(self, report: Report) -> list[Plot]:
        return []

    def wear(self, report: Report) -> list[Wear]:
        """Return the parts that age, for failure rates. The report is one whose history has been computed."""
        return []

    def urgency(self, report: Report) -> float:
        """Return how near the asset is to its end, from 0 to 1 or beyond, for putting assets in order."""
        return max((part.used_h / part.life_h for part in self.wear(report)), default=0.0)

    def layout(self) -> Layout:
        return Layout(list(self.channels))

    def why_not(self, channel: str) -> str:
        """Finish a sentence that starts with the name of a channel that this asset cannot use."""
        return f"is not a channel of this {self.settings.kind}. {suggest(channel, self.channels)}"


def known(value: float) -> float | None:
    """Return a number as a report holds it."""
    return float(value) if math.isfinite(value) else None

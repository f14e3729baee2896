"""What a kind of asset must provide.

A model is a pure function from readings to results, cut into steps so that work can resume from a saved state. It does
no I/O and never reads the clock. Folding readings in any number of steps must give what one step gives.
"""

import copy
import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar, cast

import msgspec
import numpy as np
from numpy.typing import NDArray

from agewatch.assets.aspect import Aspect
from agewatch.assets.display import Caveat, Chart, Figure, PartMap, Plot, Table
from agewatch.assets.health import Subject
from agewatch.assets.logbook import EventType, Logbook
from agewatch.assets.rule import Rule
from agewatch.assets.settings import AssetSettings, LimitSettings
from agewatch.physics.health import WORST
from agewatch_drivers.errors import InputError, suggest
from agewatch_drivers.readings import Series, Times
from agewatch_drivers.settings import SettingError
from agewatch_drivers.tables.layout import Layout
from agewatch_drivers.times import DAY_US, length_us

SettingsT = TypeVar("SettingsT", bound=AssetSettings)
StateT = TypeVar("StateT", bound=msgspec.Struct)

Report = dict[str, Any]
"""An asset's status, as JSON values. What is not known is None, never NaN."""


class Limits(NamedTuple):
    """The values that a working sensor can give."""

    min: float
    max: float
    max_change_per_h: float | None = None


UNTIL_CHANGED_US = 200 * 365 * DAY_US
"""The hold time of a state, such as a switch's position, which is sent only when it changes."""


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


class WhatIf(NamedTuple):
    """How the future is to differ from what the readings suggest."""

    load_growth_pct: float | None = None
    """The growth in a year. With None, the observed trend goes on."""
    ambient_k: float = 0.0


AS_OBSERVED = WhatIf()

# The remaining life that counts as half-way to the end, and the urgency of a life that ends in 100 years.
_HALF_URGENT_YEARS = 20
_DISTANT = _HALF_URGENT_YEARS / (_HALF_URGENT_YEARS + 100)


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


def joined_rows(parts: list[Rows]) -> list[Rows]:
    """Return rows that follow each other in time as one part for each set of tags."""
    groups: dict[tuple[tuple[str, str], ...], list[Rows]] = {}
    for part in parts:
        groups.setdefault(tuple(part.tags.items()), []).append(part)
    joined = []
    for group in groups.values():
        blanks = {
            name: None if column.dtype == object else np.nan for part in group for name, column in part.fields.items()
        }
        fields = {
            name: np.concatenate([part.fields.get(name, np.full(len(part.times), blank)) for part in group])
            for name, blank in blanks.items()
        }
        joined.append(Rows(np.concatenate([part.times for part in group]), fields, group[0].tags))
    return joined


class Model(ABC, Generic[SettingsT, StateT]):
    settings_type: type[SettingsT]
    state_type: type[StateT]
    """A frozen struct that can be built with no arguments, which is the state before the first reading."""
    revision: ClassVar[int] = 1
    """Raise it with any change to the state, the report, the results or a default; histories are then recomputed."""
    whole_history: ClassVar[bool] = False
    """True where a reading can change rows before its own time. `fold` then always gets every reading at once."""
    revocable: Sequence[str] = ()
    """Fields of both rows and report that one more reading can make unknown. InfluxDB would keep their old values."""
    has_health: ClassVar[bool] = False
    """Whether the status has the key `health`."""
    figures: Sequence[Figure] = ()
    charts: Sequence[Chart] = ()
    method: ClassVar[str] = ""
    """A few sentences on how its results are found, for reports."""
    events: ClassVar[Mapping[str, EventType]] = {}
    """What the logbook may record of this kind, by name."""
    logbook = Logbook()
    eras: Sequence["Era"] = ()
    """Where the site file changes the asset from a date, its model in each time, oldest first."""
    sensors: Sequence[str] = ()
    """The channels that are measured all the time, and so can fall silent. The state keeps their values in `held`."""
    watched: Sequence[str] = ()
    """The aspects' channels that `follow` needs. Without any, it is not called."""

    def __init__(self, settings: SettingsT) -> None:
        """Raise SettingError for settings that do not fit together."""
        self.settings = settings
        self.aspects = self.make_aspects()
        self.channels, self.holds_us = dict(self.default_limits()), dict(self.default_holds_us())
        self.aspect_of = {channel: aspect for aspect in self.aspects for channel in aspect.default_limits()}
        """The aspect that takes each channel. The model's own fold does not, unless the channel is `shared`."""
        self.shared = tuple(channel for channel in self.channels if channel in self.aspect_of)
        """The channels that both the model and an aspect list. Both get them, within the aspect's limits."""
        for aspect in self.aspects:
            self.channels |= aspect.default_limits()
            self.holds_us |= aspect.default_holds_us()
        changed = {channel: self._apply(channel, given) for channel, given in settings.limits.items()}
        # A starting age of 0 says more than none does, although 0 is the default.
        starts = {key: getattr(settings, key) for key in settings.model_fields_set & {"initial_aged_h"}}
        # It covers all that the results depend on. Defaults and the order of keys make no difference to it.
        identity = (
            self.revision,
            settings.model_dump(mode="json", exclude_defaults=True, exclude={"limits"}) | starts,
            {channel: changes for channel, changes in changed.items() if changes},
        )
        self.fingerprint = hashlib.blake2b(msgspec.json.encode(identity, order="sorted"), digest_size=12).hexdigest()

    def _apply(self, channel: str, given: LimitSettings) -> dict[str, float]:
        """Take on what the site file says of a channel, and return the part of it that is not the default."""
        if channel not in self.channels:
            raise SettingError(f"limits.{channel}", self.why_not(channel))
        default = self.channels[channel]
        changes = dict(given.model_dump(exclude_none=True, exclude={"max_gap"}).items() - default._asdict().items())
        limits = self.channels[channel] = default._replace(**changes)
        if limits.min >= limits.max:
            raise SettingError(f"limits.{channel}", f"leaves nothing between {limits.min:g} and {limits.max:g}.")
        if given.max_gap and length_us(given.max_gap) != self.hold_us(channel):
            if not self.hold_us(channel):
                raise SettingError(f"limits.{channel}.max_gap", "does not apply: each of its readings stands alone.")
            changes["max_gap"] = self.holds_us[channel] = length_us(given.max_gap)
        return changes

    @abstractmethod
    def default_limits(self) -> Mapping[str, Limits]:
        """Return every channel that this asset can use."""

    @abstractmethod
    def fold(self, state: StateT, readings: Mapping[str, Series]) -> tuple[StateT, list[Rows]]:
        """Advance by screened readings, all later than those folded before. No series is empty, and there is one."""

    @abstractmethod
    def report(self, state: StateT) -> Report:
        """Return the kind's keys of the status, with `notes`: sentences on how far to trust them."""

    def follow(self, state: StateT, readings: Mapping[str, Series], rows: list[Rows]) -> tuple[StateT, list[Rows]]:
        """Add what needs both the `watched` readings of a block and the rows of its `fold`. Either may be empty."""
        return state, rows

    def default_holds_us(self) -> Mapping[str, int]:
        """Return how long each channel's value holds, where that is not the asset's `max_gap`."""
        return {}

    def alarm_rules(self) -> Sequence[Rule]:
        """Return the kind's alarms with their default thresholds."""
        return ()

    def make_aspects(self) -> Sequence[Aspect[Any]]:
        return ()

    def aspects_in(self, report: Report) -> list[Aspect[Any]]:
        """Return the aspects that have had a reading."""
        return [aspect for aspect in self.aspects if report.get(aspect.name)]

    def aspect_with_alarm(self, name: str) -> Aspect[Any] | None:
        return next((aspect for aspect in self.aspects for rule in aspect.alarm_rules() if rule.name == name), None)

    def all_sensors(self) -> tuple[str, ...]:
        return *self.sensors, *(channel for aspect in self.aspects for channel in aspect.sensors)

    def sensors_behind(self, name: str, trusted: Collection[str]) -> Collection[str]:
        """Return the sensors whose loss could change a key of the status or an alarm, while `trusted` ones work."""
        return (name,) if name in self.sensors else self.sensors

    def parts_count(self) -> int:
        """Return how many numbered parts an event can happen to."""
        return 0

    def carry_over(self, state: StateT, before: Self) -> StateT:
        """Return the state to go on from when the same unit gets these settings in place of others."""
        return state

    def at(self, time_us: int | None) -> Self:
        """Return the model whose settings hold at a time."""
        models = [era.model for era in self.eras if time_us is None or era.since_us <= time_us]
        return cast(Self, models[-1]) if models else self

    def with_logbook(self, logbook: Logbook) -> Self:
        """Return the model as it folds under a logbook. `report` must need nothing but the state."""
        model = copy.copy(self)
        model.logbook = logbook
        return model

    def hold_us(self, channel: str) -> int:
        """Return how long a channel's value holds. It is 0 where readings stand alone."""
        return self.holds_us.get(channel) or getattr(self.settings, "max_gap_us", 0)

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

    def lapses(self, report: Report, now_us: int) -> list[Caveat]:
        """Return what has gone unmeasured, though `as_of` and the alarms may not show it."""
        return []

    def urgency(self, report: Report) -> float:
        """Return how near the asset is to its end, from 0 to 1 or beyond, for putting assets in order."""
        forecasts = (report.get("forecast") or {}).get("parts", {})
        # A unit of unknown age is ranked as if half of what seems to be left were gone.
        left = 0.5 if report.get("age_basis") == "unknown" else 1.0
        shares = [_urgency(part, forecasts.get(part.part), left) for part in self.wear(report)]
        shares += [aspect.urgency(report) for aspect in self.aspects_in(report)]
        return max([*shares, health_score(report) / WORST])

    def health(self, state: StateT, report: Report, time_us: int) -> Subject | None:
        """Return what the health score goes by, if the kind `has_health`. `report` has the aspects' keys too."""
        return None

    def forecast(self, state: StateT, report: Report, what_if: WhatIf) -> Report | None:
        """Return the remaining life with its range, shaped as by `forecast.plain`, or None if nothing can be said.

        `report` is the status in that state. Raise InputError for a what-if that the kind cannot answer.
        """
        if what_if.load_growth_pct or what_if.ambient_k:
            raise InputError(
                f"The forecast of a {self.settings.kind} depends on neither load nor ambient. Leave out the what-if."
            )
        return report.get("forecast")

    def qualified(self, forecast: Report | None, report: Report) -> Report | None:
        """Return a forecast with what the aspects in a status hold against it."""
        despite = [finding for aspect in self.aspects_in(report) for finding in aspect.against_forecast(report)]
        if not (forecast and despite):
            return forecast
        note = f"The forecast leaves out {' and '.join(despite)}, so much less may be left."
        return forecast | {"despite": despite, "notes": [note, *forecast["notes"]]}

    def layout(self) -> Layout:
        return Layout(list(self.channels))

    def setting_for(self, channel: str) -> str | None:
        """Return the setting that would give this asset a channel that it lacks, if there is one."""
        return None

    def why_not(self, channel: str) -> str:
        """Finish a sentence that starts with the name of a channel that this asset cannot use."""
        if key := self.setting_for(channel):
            return f"needs the {self.settings.kind}'s {key}. Set it."
        return f"is not a channel of this {self.settings.kind}. {suggest(channel, self.channels)}"


def _urgency(part: Wear, years: Report | None, left: float) -> float:
    """Rank by the mean of a forecast's p05 and p50, or else by the share used. `left` scales what remains."""
    used = part.used_h / part.life_h
    if used >= 1:
        return used
    used = 1 - left * (1 - used)
    if years is None:
        return used
    if years["p05"] is None:
        # A unit of unknown age then ranks no lower than the health score of one in the middle of its life.
        return _DISTANT * (used + 1 - left)
    early_years: float = (years["p05"] + (100 if years["p50"] is None else years["p50"])) / 2
    return _HALF_URGENT_YEARS / (_HALF_URGENT_YEARS + left * early_years)


class Era(NamedTuple):
    since_us: int
    model: Model[Any, Any]
    is_new_unit: bool = False


def through_eras(eras: Sequence[Era]) -> Model[Any, Any]:
    """Return the model of an asset that has changed: the latest, which takes the channels of them all."""
    model = copy.copy(eras[-1].model)
    model.eras = eras
    model.channels = {channel: limits for era in eras for channel, limits in era.model.channels.items()}
    identity = msgspec.json.encode([(era.since_us, era.model.fingerprint, era.is_new_unit) for era in eras])
    model.fingerprint = hashlib.blake2b(identity, digest_size=12).hexdigest()
    return model


def health_score(report: Report) -> float:
    """Return the score, or 0 where there is none, for putting assets in order."""
    return float(report["health"]["score"]) if report.get("health") else 0.0


def known(value: float) -> float | None:
    """Return a number as a report holds it."""
    return float(value) if math.isfinite(value) else None

"""A breaker's contact wear, pole by pole, and its operations since the overhaul."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Annotated, Self

import msgspec
from pydantic import Field, model_validator

from agewatch.assets.display import Figure, Table
from agewatch.assets.logbook import EventType
from agewatch.assets.model import Limits, Report
from agewatch.assets.operations import counter
from agewatch.assets.operations.aspect import (
    COUNTER_LIMITS,
    Counting,
    CountingAspect,
    against_interval,
    phase_table,
    share_rule,
)
from agewatch.assets.operations.events import PHASES, Log, by_phase, phase_channels
from agewatch.assets.operations.settings import EventSettings, IntervalSettings
from agewatch.assets.rule import Rule
from agewatch.assets.settings import Positive
from agewatch.physics.contact_wear import openings_allowed
from agewatch_drivers.settings import SettingError
from agewatch_drivers.times import SECOND_US

CURRENTS = phase_channels("interrupted", "ka")
I2T_SUMS = phase_channels("i2t", "ka2s")
MAX_KA = 100
EVENTS = {"contact-overhaul": EventType("The contacts were renewed: their wear and operations start again.")}

_POLES_WITHIN_US = 5 * SECOND_US
# At most 63 kA for a second, at once and in a day.
_I2T_PACE = counter.Pace(per_day=63**2, at_once=63**2, regular=False)
_RULES = (
    share_rule("contact_wear", "The contacts are at least {:.0f} % worn", "contacts", "wear_at_least_pct", 80),
    share_rule("breaker_overhaul", "{:.0f} % of the overhaul interval is used", "contacts", "interval_used_pct", 90),
)

Percent = Annotated[float, Field(ge=0, le=1000)]


class ContactSettings(EventSettings, IntervalSettings):
    curve: list[tuple[Positive, Positive]] | None = None
    i2t_limit_ka2s: Positive | None = None
    initial_wear_pct: Percent | tuple[Percent, Percent, Percent] | None = None

    @model_validator(mode="after")
    def _check_curve(self) -> Self:
        if (curve := self.curve) is not None:
            if len(curve) < 2 or any(b[0] <= a[0] or b[1] > a[1] for a, b in pairwise(curve)):
                raise SettingError("curve", "needs two or more [kA, openings] pairs, with kA rising and openings not.")
            if curve[-1][0] > MAX_KA or curve[-1][1] < 1:
                raise SettingError("curve", f"takes currents in kA, up to {MAX_KA}, and at least 1 opening at each.")
        return self


class State(Counting, frozen=True):
    openings: Log = Log()
    """Its sums are the number of openings, and the share of each pole's life that they used."""
    i2t: dict[str, counter.Counter] = {}
    i2t_at_overhaul: dict[str, float] = {}


class Contacts(CountingAspect[State]):
    name = "contacts"
    state_type = State
    counter_channel = "operations_count"
    charted = "operations", "wear_at_least_pct"
    overhauls = ("overhaul", *EVENTS)
    figures = (
        Figure("wear_pct", "Contact wear", "%"),
        Figure("wear_at_least_pct", "Contact wear, at least", "%", headline=True),
        Figure("operations", "Breaker operations", spell=",.0f"),
        Figure("unmeasured_operations", "Operations at an unknown current", spell=",.0f"),
        Figure("interval_used_pct", "Breaker's overhaul interval used", "%"),
        Figure("i2t_sum_ka2s", "The relay's ΣI²t", "kA²s"),
    )
    settings: ContactSettings

    def __init__(self, settings: ContactSettings) -> None:
        self.settings = settings

    def default_limits(self) -> Mapping[str, Limits]:
        counters = dict.fromkeys((self.counter_channel, *I2T_SUMS), COUNTER_LIMITS)
        return dict.fromkeys(CURRENTS, Limits(0, MAX_KA)) | counters

    def alarm_rules(self) -> Sequence[Rule]:
        return _RULES

    def step(self, state: State, time_us: int, values: Mapping[str, float]) -> tuple[State, int]:
        openings, i2t = state.openings, dict(state.i2t)
        if currents := {channel: values[channel] for channel in CURRENTS if channel in values}:
            openings = openings.after(time_us, currents, self._amounts, _POLES_WITHIN_US, self.settings.polled)
        for channel in I2T_SUMS:
            if channel in values:
                i2t[channel] = counter.read(i2t.get(channel), time_us, values[channel], _I2T_PACE)
        return msgspec.structs.replace(state, openings=openings, i2t=i2t), openings.count

    def _amounts(self, currents: Mapping[str, float]) -> list[float]:
        curve = self.settings.curve
        return [1, *(1 / openings_allowed(ka, curve) if curve else 0 for ka in by_phase(currents, CURRENTS))]

    def overhauled(self, state: State) -> State:
        totals = {channel: sums.latest.total for channel, sums in state.i2t.items()}
        return msgspec.structs.replace(state, openings=state.openings.overhauled(), i2t_at_overhaul=totals)

    def results(self, state: State) -> dict[str, float | None]:
        tally, poles = state.tally, self._wear_pct(state)
        return against_interval(tally.told + tally.untold, state, self.settings) | {
            "unmeasured_operations": tally.untold,
            "wear_at_least_pct": max(poles) if poles else None,
            **{f"wear_{phase}_pct": poles[index] if poles else None for index, phase in enumerate(PHASES)},
            "i2t_sum_ka2s": max(self._i2t_ka2s(state)) if state.i2t else None,
        }

    def _i2t_ka2s(self, state: State) -> list[float]:
        since_overhaul = {
            channel: max(sums.latest.total - state.i2t_at_overhaul.get(channel, 0), 0)
            for channel, sums in state.i2t.items()
        }
        return by_phase(since_overhaul, I2T_SUMS)

    def _wear_pct(self, state: State) -> list[float]:
        """Return each pole's least possible wear, or nothing if there is no way to tell.

        The curve and the relay's ΣI²t measure the same openings, so the larger counts and never their sum.
        """
        settings, estimates = self.settings, []
        if curve := settings.curve:
            at_no_load = state.tally.untold / curve[0][1]
            estimates.append([share + at_no_load for share in state.openings.sums[1:] or (0, 0, 0)])
        if state.i2t and (limit := settings.i2t_limit_ka2s):
            estimates.append([ka2s / limit for ka2s in self._i2t_ka2s(state)])
        if not estimates and settings.initial_wear_pct is None:
            return []
        preset = (not state.overhauled_us and settings.initial_wear_pct) or 0.0
        presets = preset if isinstance(preset, tuple) else (preset,) * 3
        return [pct + 100 * max(shares, default=0) for pct, *shares in zip(presets, *estimates, strict=True)]

    def completed(self, state: State, report: Report) -> Report:
        settings, tally, doubts = self.settings, state.tally, []
        if any(sums.latest.breaks for sums in state.i2t.values()):
            report["notes"].append("The relay's ΣI²t has been reset or has jumped, so its sum may be low.")
        if not (state.i2t and settings.i2t_limit_ka2s):
            if state.i2t and not tally.told:
                doubts.append("The relay's ΣI²t gives no wear without the maker's contacts.i2t_limit_ka2s.")
            elif not settings.curve:
                doubts.append("Contact wear is not known without the maker's contacts.curve.")
            elif tally.untold:
                doubts.append(f"The counter saw operations at an unknown current ({tally.untold:,} in all).")
        report["notes"] += doubts + state.openings.notes(settings.polled, "contacts")
        if tally.counter_excess < -1:
            report["notes"].append(f"There were {-tally.counter_excess:,} more openings than the counter saw.")
        if report["since"] and not state.overhauled_us and settings.initial_wear_pct is None:
            report["notes"].append(f"Wear before {report['since'][:10]} is left out: set contacts.initial_wear_pct.")
        return report | {"wear_pct": None if doubts else report["wear_at_least_pct"]}

    def tables(self, status: Report) -> list[Table]:
        return phase_table("Contact wear, at least", status[self.name], "wear")

    def urgency(self, status: Report) -> float:
        report = status[self.name]
        return max(report["wear_at_least_pct"] or 0.0, report["interval_used_pct"] or 0.0) / 100

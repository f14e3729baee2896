"""The account of aged, observed and unobserved time that the ageing kinds share."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from agewatch.assets.logbook import Span
from agewatch.assets.model import Report
from agewatch.assets.timeline import Timeline
from agewatch.physics import HOURS_A_YEAR
from agewatch.physics.paper import remaining_life_years
from agewatch_drivers.readings import Values
from agewatch_drivers.times import HOUR_US


class Running(NamedTuple):
    """An account at each instant of a timeline."""

    aged_h: Values
    observed_h: Values
    unobserved_h: Values
    mean_rate: Values
    outage_h: Values | float = 0.0

    @classmethod
    def of(cls, aged_h: Values, observed_h: Values, unobserved_h: Values, outage_h: Values | float = 0.0) -> "Running":
        return cls(aged_h, observed_h, unobserved_h, aged_h / np.where(observed_h > 0, observed_h, np.nan), outage_h)

    def used_h(self, initial_h: Values | float) -> Values:
        """Return all the life that is gone: at the start, observed, and estimated for the gaps. NaN if unknown."""
        in_service_h = np.maximum(self.unobserved_h - self.outage_h, 0)
        estimated = np.where(self.observed_h > 0, in_service_h * self.mean_rate, np.where(initial_h, 0.0, np.nan))
        return initial_h + self.aged_h + estimated

    def remaining_years(self, initial_h: Values | float, life_h: float) -> Values:
        rate = self.mean_rate
        return np.maximum(life_h - self.used_h(initial_h), 0) / np.where(rate > 0, rate, np.nan) / HOURS_A_YEAR

    def at(self, instant: int) -> "Account":
        outage_h = self.outage_h if isinstance(self.outage_h, float) else float(self.outage_h[instant])
        aged_h, observed_h, unobserved_h = (float(hours[instant]) for hours in self[:3])
        return Account(aged_h, observed_h, unobserved_h, outage_h)

    def last(self) -> "Account":
        return self.at(-1)


class Account(msgspec.Struct, frozen=True, array_like=True):
    aged_h: float = 0.0
    observed_h: float = 0.0
    unobserved_h: float = 0.0
    outage_h: float = 0.0
    """The part of the unobserved time in which the asset was out of service, and is taken not to have aged."""

    def run(self, line: Timeline, aged_h: Values, outages: Sequence[Span] = ()) -> Running:
        """Add the ageing of each step of a timeline. A step whose ageing is NaN was not observed."""
        unobserved = np.isnan(aged_h)
        outage_h: Values | float = self.outage_h
        if outages:
            out_us = sum(np.diff(np.clip(line.times, span.since_us, span.until_us)) for span in outages)
            outage_h = line.total(self.outage_h, np.minimum(out_us / HOUR_US, line.step_h) * unobserved)
        return Running.of(
            line.total(self.aged_h, aged_h),
            line.total(self.observed_h, line.step_h * ~unobserved),
            line.total(self.unobserved_h, line.step_h * unobserved),
            outage_h,
        )

    def scaled(self, factor: float) -> "Account":
        return msgspec.structs.replace(self, aged_h=self.aged_h * factor)

    @property
    def mean_rate(self) -> float | None:
        return self.aged_h / self.observed_h if self.observed_h else None

    @property
    def gaps_in_service_h(self) -> float:
        return max(self.unobserved_h - self.outage_h, 0.0)

    @property
    def unobserved_aged_h(self) -> float | None:
        """The ageing of the gaps, estimated at the mean rate of the observed time."""
        return None if self.mean_rate is None else self.gaps_in_service_h * self.mean_rate

    def used_h(self, initial_h: float) -> float:
        return initial_h + self.aged_h + (self.unobserved_aged_h or 0.0) if self.observed_h or initial_h else math.nan

    def remaining_years(self, initial_h: float, life_h: float) -> float | None:
        if not self.mean_rate or math.isnan(initial_h):
            return None
        return remaining_life_years(self.used_h(initial_h), self.mean_rate, life_h)

    def report(self) -> Report:
        return {
            "observed_h": self.observed_h,
            "unobserved_h": self.unobserved_h,
            "outage_h": self.outage_h,
            "aged_h": self.aged_h,
            "unobserved_aged_h": self.unobserved_aged_h,
        }

    def notes(self) -> list[str]:
        """Say where a projection rests on little."""
        notes = []
        if 0 < self.observed_h < 0.95 * HOURS_A_YEAR:
            # Rounded first, so that the order in which they were added up cannot choose the wording.
            hours = round(self.observed_h, 6)
            span = f"{hours:.1f} hours" if hours < 48 else f"{hours / 24:.0f} days"
            notes.append(f"The remaining life extrapolates from {span}, which is less than one round of seasons.")
        if self.outage_h:
            notes.append(f"{self.outage_h:,.0f} h of the unobserved time were out of service, and count as no ageing.")
        if self.observed_h and (share := self.gaps_in_service_h / (self.observed_h + self.gaps_in_service_h)) > 0.1:
            notes.append(f"{share:.0%} of the time was not observed; its ageing is estimated at the mean rate.")
        return notes

"""The settings of anything whose operations are counted."""

from pydantic import Field

from agewatch_drivers.settings import Settings


class CounterSettings(Settings):
    max_per_day: float = Field(100, gt=0, le=1e6)
    """A counter that rises faster has been replaced or misread."""
    counter_wraps_at: int | None = Field(None, ge=10)


class EventSettings(CounterSettings):
    polled: bool | None = None
    """True if the readings repeat the last event, false if each is a new one. By default their spacing decides."""


class IntervalSettings(CounterSettings):
    overhaul_operations: int | None = Field(None, ge=1)
    """The maker's interval between overhauls."""
    initial_operations: int | None = Field(None, ge=0)
    """Since the last overhaul, at the first reading."""

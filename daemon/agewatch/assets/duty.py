"""What a part's fold keeps for its forecast: the ageing and the load of each calendar month, in eight bytes.

A step belongs to the month in which it starts. The month under way is packed again only when a day ends, so a forecast
needs working out once a day, however often readings come.
"""

import math

import msgspec
import numpy as np

from agewatch.assets.account import Running
from agewatch.assets.years import CALENDAR_YEAR_DAYS
from agewatch.physics import HOURS_A_YEAR, Floats
from agewatch.physics.life_forecast import History
from agewatch_drivers.readings import Times
from agewatch_drivers.times import DAY_US

_MONTH = np.dtype([("month", "<u2"), ("hours", "u1"), ("log_rate", "<i2"), ("load", "<u2"), ("peakiness", "u1")])
# What one count of each field stands for. Peakiness is ln(the load weighted by ageing / the mean load).
_HOURS, _LOG_RATE, _LOAD_PU, _PEAKINESS = 4, 0.001, 0.0001, 0.01
_LOG_RATE_LIMIT = 30
_NO_LOAD_PU = 0.02
# Just short of the round figure, so that the order in which hours were added up cannot decide.
FIRST_DAY_H, _FIRST_YEAR_H = 24 - 1e-6, HOURS_A_YEAR - 1e-6

Sums = tuple[float, ...]
"""Observed and aged hours; then, while there is a load, ∫dt, ∫load·dt, ∫rate·dt and ∫load·rate·dt."""


class Duty(msgspec.Struct, frozen=True, array_like=True):
    first_us: int | None = None
    first_year_rate: float | None = None
    """The mean rate of the first year that was observed, once there is one."""
    closed: bytes = b""
    """The months that have ended, packed, oldest first."""
    latest: bytes = b""
    """The month under way, up to the end of the last day."""
    sums: Sums = ()
    """The month under way, up to the latest reading."""

    def after(self, times: Times, account: Running, keep: int, loaded: tuple[Floats, ...] = ()) -> "Duty":
        """Advance along a timeline. `keep` is a number of months, and `loaded` comes from `load_steps`."""
        first_us, last_us = int(times[0]), int(times[-1])
        closed, latest, sums, start = self.closed, self.latest, self.sums, 0
        if first_us // DAY_US != last_us // DAY_US:
            days = times // DAY_US
            turns = np.flatnonzero(np.diff(days)) + 1
            ending, beginning = (days[at].astype("M8[D]").astype("M8[M]").astype(int) for at in (turns - 1, turns))
            matters = ending != beginning
            matters[-1] = True
            for turn, month, following in zip(turns[matters], ending[matters], beginning[matters], strict=True):
                sums, start = _added(sums, account, loaded, start, turn), turn
                latest = _packed(month, sums)
                if following != month:
                    # A doubt that takes back more than this month's ageing shows that the month before was wrong.
                    closed = closed[: -_MONTH.itemsize] if sums[1] < 0 else closed + latest
                    closed, latest, sums = closed[-keep * _MONTH.itemsize :], b"", ()
        first_year_rate = self.first_year_rate
        if first_year_rate is None and account.observed_h[-1] >= _FIRST_YEAR_H:
            first_year_rate = float(account.mean_rate[account.observed_h.searchsorted(_FIRST_YEAR_H)])
        sums = _added(sums, account, loaded, start, len(times) - 1)
        return Duty(first_us if self.first_us is None else self.first_us, first_year_rate, closed, latest, sums)

    def past_rate(self, observed_h: Floats | float, mean_rate: Floats | float) -> Floats:
        """Return the rate that stands for the time before the first reading: the first year's. NaN within a day."""
        rate = np.where(np.less(observed_h, _FIRST_YEAR_H), mean_rate, self.first_year_rate or 0.0)
        return np.where(np.less(observed_h, FIRST_DAY_H), np.nan, rate)

    def scaled(self, factor: float) -> "Duty":
        """Return the same duty in aged hours of another size."""

        def shifted(packed: bytes) -> bytes:
            months = np.frombuffer(packed, _MONTH).copy()
            months["log_rate"] = _counted_log_rate(months["log_rate"] * _LOG_RATE + math.log(factor))
            return months.tobytes()

        sums = tuple(value * factor if index in (1, 4, 5) else value for index, value in enumerate(self.sums))
        rate = self.first_year_rate and self.first_year_rate * factor
        return Duty(self.first_us, rate, shifted(self.closed), shifted(self.latest), sums)

    def afresh(self) -> "Duty":
        """Return the duty without its months, for a unit that they no longer describe."""
        return Duty(self.first_us, self.first_year_rate)


def load_steps(load_pu: Floats, step_h: Floats, aged_h: Floats) -> tuple[Floats, ...]:
    """Return each step's hours and ageing, 1 where it has a load, and that load, all without NaN."""
    load = np.fmax(load_pu[:-1], 0.0)
    is_on = (load > _NO_LOAD_PU).astype(np.float64)
    return step_h, np.fmax(aged_h, 0.0), is_on, load * is_on


def _added(sums: Sums, account: Running, loaded: tuple[Floats, ...], start: int, stop: int) -> Sums:
    observed_h, aged_h = account.observed_h, account.aged_h
    more = [observed_h.item(stop) - observed_h.item(start), aged_h.item(stop) - aged_h.item(start)]
    if loaded:
        steps = np.array(loaded)[:, start:stop]
        more += steps[:2].dot(steps[2:].T).ravel().tolist()
    return tuple(map(float.__add__, sums, more)) if sums else tuple(more)


def _counted(value: Floats | float, unit: float) -> Floats:
    # The offset keeps round inputs away from a tie, which the last bit would decide.
    return np.rint(np.divide(value, unit) + 1e-4)


def _counted_log_rate(log_rate: Floats | float) -> Floats:
    return _counted(np.clip(log_rate, -_LOG_RATE_LIMIT, _LOG_RATE_LIMIT), _LOG_RATE)


def _packed(month: int, sums: Sums) -> bytes:
    observed_h, aged_h, loaded_h, load_h, loaded_aged_h, load_aged_h = (*sums, 0.0, 0.0, 0.0, 0.0)[:6]
    if observed_h < 1e-6 or aged_h < 0:
        return b""
    load = load_h / loaded_h if loaded_aged_h else 0.0
    peakiness = load_aged_h / loaded_aged_h / load if load else 1.0
    fields = (
        month,
        min(max(_counted(observed_h, _HOURS).item(), 1), 255),
        _counted_log_rate(math.log(max(aged_h / observed_h, 1e-300))),
        min(_counted(load, _LOAD_PU).item(), 65535),
        min(_counted(math.log(max(peakiness, 1)), _PEAKINESS).item(), 255),
    )
    return np.array(fields, _MONTH).tobytes()


def history(packed: bytes, day: int) -> History:
    """Unpack months as they look from a day, counted from 1970."""
    months = np.frombuffer(packed, _MONTH)
    first_days = months["month"].astype("M8[M]").astype("M8[D]").astype(int)
    last_days, hours = np.minimum(first_days + 30, day), months["hours"] * float(_HOURS)
    # Readings begin part of the way through the first month.
    first_days[0] = max(first_days[0], last_days[0] - hours[0] / 24)
    middles = (first_days + last_days) / 2
    load = months["load"] * _LOAD_PU
    ageing_load = load * np.exp(months["peakiness"] * _PEAKINESS)
    return History((day - middles) / CALENDAR_YEAR_DAYS, hours, months["log_rate"] * _LOG_RATE, load, ageing_load)


def months_of_year_seen(packed: bytes) -> int:
    """Return how much of the round of seasons was observed, in whole months."""
    months = np.frombuffer(packed, _MONTH)
    hours = np.bincount(months["month"] % 12, months["hours"] * float(_HOURS))
    return round(float(np.minimum(hours / (28 * 24), 1).sum()))

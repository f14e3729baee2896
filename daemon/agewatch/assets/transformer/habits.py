"""What a transformer's own past says: how its heat differs from the nameplate's, and what the air around it does.

They learn from hourly looks, and change in place, so a fold copies them first.
"""

import math

import msgspec

from agewatch_drivers.times import DAY_US, HOUR_US

KNOWN_AFTER_H = 120.0

# The first month makes the baseline. After that it follows too slowly to take in a sensor's drift.
_FORMED_H = 720.0
_REFORMED_H = 3 * 8760.0
# In K². Until the load has varied this much, a difference from the nameplate is taken to grow with the rise.
_PRIOR_VARIANCE = 100.0
_STEEPEST = 0.2
_DAY_H, _WEEK_H = 24.0, 120.0
_WEATHER_H = 96.0


def added_h(hours: float, step_h: float) -> float:
    """Return a sum of hours to six decimals, so that rounding cannot decide on which side of a threshold it falls."""
    return round((hours + step_h) * 1e6) / 1e6


class Baseline(msgspec.Struct, array_like=True):
    """The measured temperature less the model's, as a straight line in the model's rise, where ambient is measured."""

    hours: float = 0.0
    rise_k: float = 0.0
    difference_k: float = 0.0
    """With `rise_k`, the means."""
    variance: float = 0.0
    covariance: float = 0.0
    scatter: float = 0.0
    """The mean square of the departures from the line."""
    day_k: float = 0.0
    week_k: float = 0.0
    """With `day_k`, the mean departure of late."""

    @property
    def is_known(self) -> bool:
        return self.hours >= KNOWN_AFTER_H

    @property
    def slope(self) -> float:
        prior = _PRIOR_VARIANCE * self.difference_k / (self.rise_k if self.rise_k > 10 else 10.0)
        slope = (self.covariance + prior) / (self.variance + _PRIOR_VARIANCE)
        return slope if -_STEEPEST < slope < _STEEPEST else math.copysign(_STEEPEST, slope)

    def at(self, rise_k: float) -> float:
        return self.difference_k + self.slope * (rise_k - self.rise_k)

    def follow(self, rise_k: float, difference_k: float, step_h: float) -> None:
        departure_k = difference_k - self.at(rise_k)
        if departure_k < 0 and self.difference_k > _STEEPEST * self.rise_k:
            # So far above its nameplate, the unit had its fans off. Coming down to the nameplate is no drift.
            departure_k = min(difference_k, 0.0)
        self.day_k += (departure_k - self.day_k) * step_h / _DAY_H
        self.week_k += (departure_k - self.week_k) * step_h / _WEEK_H

    def learn(self, rise_k: float, difference_k: float, step_h: float) -> None:
        departure_k = difference_k - self.at(rise_k) if self.hours else 0.0
        # What is unlike the unit, as failed fans are, must not become part of what it is like.
        if self.hours >= _DAY_H and abs(departure_k) > 6 + 3 * math.sqrt(self.scatter):
            return
        if self.hours >= 2 * KNOWN_AFTER_H and abs(self.week_k) > 3:
            return
        self.hours = added_h(self.hours, step_h)
        weight = step_h / (self.hours if self.hours <= _FORMED_H else _REFORMED_H)
        rise_off, difference_off = rise_k - self.rise_k, difference_k - self.difference_k
        self.rise_k += weight * rise_off
        self.difference_k += weight * difference_off
        self.variance = (1 - weight) * (self.variance + weight * rise_off**2)
        self.covariance = (1 - weight) * (self.covariance + weight * rise_off * difference_off)
        self.scatter += (departure_k**2 - self.scatter) * min(step_h / min(self.hours, _FORMED_H), 1.0)


class Climate(msgspec.Struct, array_like=True):
    """The air of the last days: as measured, or else as the oil implies it."""

    hours: float = 0.0
    mean_c: float = 0.0
    cosine_k: float = 0.0
    sine_k: float = 0.0
    """With `cosine_k`, the daily wave."""
    scatter: float = 0.0
    day: tuple[int | None, ...] = (None,) * 24
    """The latest value in each hour of the day, in tenths of a degree."""
    warmer_k: float = 0.0
    """How much warmer the latest hour was than the day before."""
    latest_hour: int = 0

    @property
    def is_known(self) -> bool:
        return self.hours >= KNOWN_AFTER_H

    def at(self, time_us: int) -> float:
        phase = math.tau * (time_us % DAY_US) / DAY_US
        return self.mean_c + self.cosine_k * math.cos(phase) + self.sine_k * math.sin(phase)

    def learn(self, time_us: int, air_c: float, step_h: float, *, measured: bool) -> None:
        phase = math.tau * (time_us % DAY_US) / DAY_US
        cosine, sine = math.cos(phase), math.sin(phase)
        surprise_k = air_c - (self.mean_c + self.cosine_k * cosine + self.sine_k * sine)
        self.hours = added_h(self.hours, step_h)
        weight = min(step_h / min(self.hours, _WEATHER_H), 1.0)
        if not measured and self.hours > _DAY_H and abs(surprise_k) > 5 + 3 * math.sqrt(self.scatter):
            # It may be the cooling or the probe, and not the weather.
            weight /= 30
        elif self.hours > _DAY_H:
            self.scatter += (surprise_k**2 - self.scatter) * min(step_h / min(self.hours - _DAY_H, _FORMED_H), 1.0)
        self.mean_c += weight * surprise_k
        if self.hours > _DAY_H / 2:
            self.cosine_k += 2 * weight * surprise_k * cosine
            self.sine_k += 2 * weight * surprise_k * sine
        if (hour := time_us // HOUR_US) != self.latest_hour:
            day = list(self.day if hour - self.latest_hour <= 48 else Climate().day)
            before, day[hour % 24] = day[hour % 24], round(air_c * 10 + 1e-6)
            self.day, self.latest_hour = tuple(day), hour
            self.warmer_k = 0.0 if before is None else max(air_c - before / 10, 0.0)

    def rise_within_k(self, time_us: int, hours: float) -> float:
        """Return how much warmer than at the latest look the air is expected to get, by the day before."""
        now = self.day[self.latest_hour % 24]
        first, last = time_us // HOUR_US + 1, round(time_us + min(hours, 23) * HOUR_US) // HOUR_US
        coming = [tenths for hour in range(first, last + 1) if (tenths := self.day[hour % 24]) is not None]
        return 0.0 if now is None or not coming else max((max(coming) - now) / 10 + round(self.warmer_k, 1), 0.0)


class Response(msgspec.Struct, array_like=True):
    """How a thermometer's hourly changes go with those of the model's rise, where no ambient is measured."""

    hours: float = 0.0
    time_us: int = 0
    value_c: float = math.nan
    rise_k: float = math.nan
    squares: float = 0.0
    products: float = 0.0

    def gain(self, least_swing_k: float) -> float:
        """Return about 1 if it follows the load. It is NaN unless the rise changes by so much an hour, as an rms."""
        return self.products / self.squares if self.hours >= _DAY_H and self.squares > least_swing_k**2 else math.nan

    def learn(self, time_us: int, value_c: float, rise_k: float) -> None:
        if (step_h := (time_us - self.time_us) / HOUR_US) < 0.5:
            return
        moved_k, driven_k = (value_c - self.value_c) / step_h, (rise_k - self.rise_k) / step_h
        if step_h <= 2 and abs(moved_k) < abs(driven_k) + 8:
            self.hours = added_h(self.hours, step_h)
            weight = step_h / min(self.hours, 2 * _DAY_H)
            self.squares += weight * (driven_k**2 - self.squares)
            self.products += weight * (driven_k * moved_k - self.products)
        self.time_us, self.value_c, self.rise_k = time_us, value_c, rise_k


class Winding(msgspec.Struct, array_like=True):
    """The hot spot's measured rise over the top oil, against the model's."""

    hours: float = 0.0
    measured_k: float = 0.0
    modelled_k: float = 0.0

    @property
    def factor(self) -> float:
        return min(max(self.measured_k / self.modelled_k, 0.7), 1.5) if self.hours >= _DAY_H else 1.0

    def learn(self, measured_k: float, modelled_k: float, step_h: float) -> None:
        self.hours = added_h(self.hours, step_h)
        weight = step_h / min(self.hours, _FORMED_H)
        self.measured_k += weight * (measured_k - self.measured_k)
        self.modelled_k += weight * (modelled_k - self.modelled_k)

"""The gas in the tank: from pressure and temperature to its content, and from the trend of that to a report."""

import math
from datetime import UTC

import msgspec
import numpy as np
from numpy.typing import NDArray

from agewatch.assets.display import Curve, Plot
from agewatch.assets.model import Report, known
from agewatch.assets.switchgear import leak
from agewatch.assets.switchgear.settings import SwitchgearSettings
from agewatch.assets.timeline import Timeline
from agewatch.physics import Floats, sf6
from agewatch.physics.switch_ageing import ROOM_C, leak_allowance_factor
from agewatch_drivers.readings import Series, Times
from agewatch_drivers.times import HOUR_US, SECOND_US, parse_time, to_iso

CHART = "Gas pressure"
MINUTE_US = 60 * SECOND_US
# The coldest wall sets the pressure once gas condenses, and it can be this much colder than the sensor.
DEW_MARGIN_K = 5.0
FORECAST_YEARS = 100


class GasState(msgspec.Struct, frozen=True, array_like=True):
    read_us: tuple[int, int] = (0, 0)
    """When pressure and temperature were last read."""
    history: leak.History = leak.History()


class Gas:
    def __init__(self, settings: SwitchgearSettings) -> None:
        self.settings = settings
        self.fill_density = float(sf6.density(settings.fill_pressure_kpa, ROOM_C))
        self.lockout_pct = float(100 * sf6.density(settings.lockout_pressure_kpa, ROOM_C) / self.fill_density)
        # In % a kelvin: a sensor's own error, and half of what sets SF6 apart from an ideal gas, as a mixture would.
        ideal_kpa = settings.fill_pressure_kpa * (1 + 1 / (ROOM_C + 273.15))
        self.per_k_error = math.hypot(0.01, 50 * (float(sf6.pressure(self.fill_density, ROOM_C + 1)) / ideal_kpa - 1))

    def content_pct(self, pressure_kpa: Floats, gas_c: Floats) -> tuple[Floats, NDArray[np.bool_]]:
        """Return the density as a share of the fill's, and where liquid hides it.

        Close to the dew point a reading cannot tell condensed gas from lost gas, so there a shortfall counts as liquid.
        """
        saturated = pressure_kpa >= 0.99 * sf6.vapour_pressure(gas_c)
        content = 100 / self.fill_density * sf6.density(np.where(saturated, np.nan, pressure_kpa), gas_c)
        liquefied = saturated | (_near_dew(pressure_kpa, gas_c) & (content < 97))
        return np.where(liquefied, np.nan, content), liquefied

    def pressure_20c(self, content_pct: Floats | float) -> Floats:
        return sf6.pressure(content_pct / 100 * self.fill_density, ROOM_C)

    def fold(self, state: GasState, line: Timeline) -> tuple[GasState, dict[str, Floats]]:
        """Return the state, and the results at each instant."""
        pressure, gas_c = line.signal("pressure_kpa"), line.signal("gas_c")
        content, _ = self.content_pct(pressure, gas_c)
        paired, read_us = _pairs(line, state.read_us)
        usable = np.flatnonzero(paired & ~np.isnan(content) & ~_near_dew(pressure, gas_c))
        last_hour = state.history.samples[-1].minute // leak.HOUR if state.history.samples else -1
        taken = usable[np.diff(line.times[usable] // HOUR_US, prepend=last_hour) > 0]
        samples = [
            leak.Point(
                time_us // MINUTE_US, round(pct * leak.PPM_A_PCT), round(c * 100), 100 * leak_allowance_factor(c)
            )
            for time_us, pct, c in zip(
                *(column[taken].tolist() for column in (line.times, content, gas_c)), strict=True
            )
        ]
        before = state.history.trend()
        history, rates = leak.advance(state.history, samples, self.per_k_error)
        rate = np.array([before.rate if before else math.nan, *rates])
        return GasState(read_us, history), {
            "pressure_20c_kpa": self.pressure_20c(content),
            "leak_pct_per_year": rate[taken.searchsorted(np.arange(len(line.times)), "right")],
        }

    def report(self, state: GasState, pressure_kpa: float, gas_c: float, now_us: int) -> Report:
        history = state.history
        content, liquefied = self.content_pct(np.array(pressure_kpa), np.array(gas_c))
        trend = history.trend()
        rated = trend if trend and math.isfinite(trend.rate) else None
        factor = rated.allowance_factor if rated else leak_allowance_factor(ROOM_C if math.isnan(gas_c) else gas_c)
        allowance = factor * self.settings.permitted_leak_pct_per_year
        lockout = self._lockout_minute(history, trend)
        return {
            "pressure_kpa": known(pressure_kpa),
            "gas_c": known(gas_c),
            "pressure_20c_kpa": known(float(self.pressure_20c(content))),
            "liquefied": None if math.isnan(pressure_kpa + gas_c) else bool(liquefied),
            "leak_pct_per_year": rated and rated.leak,
            "leak_uncertainty_pct_per_year": rated and rated.uncertainty,
            "leak_allowance_pct_per_year": allowance,
            "leak_excessive": rated and rated.exceeds(allowance),
            "leak_trend": rated and {"since": _iso(rated.since), "to": _iso(rated.minute), "gas_pct": rated.gas_pct},
            "lockout_at": None if lockout is None else _iso(lockout),
            "refills": [{"time": _iso(minute), "gas_pct": size} for minute, size in history.refills],
            "gas_drops": [{"time": _iso(minute), "gas_pct": -size} for minute, size in (trend.drops if trend else ())],
            "notes": self._notes(history, bool(liquefied), now_us // MINUTE_US),
        }

    def _lockout_minute(self, history: leak.History, trend: leak.Trend | None) -> int | None:
        """Return when the trend meets the lockout pressure. The latest samples overrule a trend that they have left."""
        recent = history.recent_pct()
        if recent is None:
            return None
        now = history.samples[-1].minute
        if not (trend and trend.exceeds(0)):
            return now if recent <= self.lockout_pct else None
        left = not trend.sudden and abs(recent - trend.at(now)) > leak.SUDDEN_PCT
        years = ((recent if left else trend.at(now)) - self.lockout_pct) / trend.leak
        return None if years > FORECAST_YEARS else max(now + round(years * leak.YEAR), trend.since)

    def _notes(self, history: leak.History, liquefied: bool, now: int) -> list[str]:
        notes, trend, recent = [], history.trend(), history.recent_pct()
        if liquefied:
            notes.append(
                "The gas is partly liquid, so its pressure says nothing of a leak; its insulation is weaker meanwhile."
            )
        if not history.samples:
            return [*notes, "The leak rate needs pressure_kpa and gas_c, read within max_gap of each other."]
        if recent is not None and recent <= self.lockout_pct:
            notes.append(
                "The gas is at or below the lockout pressure. If it is not, check that pressure_kpa is absolute."
            )
        if now - history.samples[-1].minute > 2 * leak.WEEK:
            notes.append(f"The gas content was last seen on {_iso(history.samples[-1].minute)[:10]}.")
        if trend is None or math.isnan(trend.rate):
            notes.append("No leak rate yet: the readings cannot yet tell a leak from noise and the seasons.")
        if trend is None:
            return notes
        if trend.sudden:
            notes.append(f"Gas is being lost fast; the leak rate is the mean since {_iso(trend.since)}.")
        else:
            notes += [
                f"{-size:.1f} % of the gas went at once near {_iso(minute)[:10]}; the leak rate leaves that out."
                for minute, size in trend.drops
            ]
        if abs(trend.per_k) > 0.1 and trend.minute - history.points[0].minute > leak.YEAR / 2:
            notes.append(
                f"The gas content seems to change by {trend.per_k:+.2f} % a kelvin. Check that pressure_kpa is "
                "absolute and not already compensated, and that gas_c is measured at the gas."
            )
        return notes

    def plot(self, report: Report) -> Plot:
        """Return the trend since the last refill, and its course to the lockout or for two years."""
        curves = []
        if trend := report["leak_trend"]:
            rate, doubt = report["leak_pct_per_year"], report["leak_uncertainty_pct_per_year"]
            since_us = max(map(time_us_of, [trend["since"], *(refill["time"] for refill in report["refills"])]))
            to_us = time_us_of(trend["to"])
            year_us = leak.YEAR * MINUTE_US

            def along(times_us: list[int], leak_pct: float) -> list[float]:
                content = trend["gas_pct"] - leak_pct * (np.array(times_us) - to_us) / year_us
                pressures: list[float] = self.pressure_20c(np.maximum(content, 0)).tolist()
                return pressures

            curves.append(Curve("Trend", [since_us, to_us], along([since_us, to_us], rate)))
            if report["lockout_at"] and rate > 0 and trend["gas_pct"] > self.lockout_pct:
                ahead = [to_us, to_us + round(min((trend["gas_pct"] - self.lockout_pct) / rate, 2) * year_us)]
                band = along(ahead, rate + doubt), along(ahead, rate - doubt)
                curves.append(Curve("Projection", ahead, along(ahead, rate), band, projected=True))
        return Plot(CHART, "kPa", curves, {"Lockout": self.settings.lockout_pressure_kpa})


def _iso(minute: int) -> str:
    return to_iso(minute * MINUTE_US)


def time_us_of(iso: str) -> int:
    return parse_time(iso, UTC)


def _near_dew(pressure_kpa: Floats, gas_c: Floats) -> NDArray[np.bool_]:
    return pressure_kpa >= sf6.vapour_pressure(gas_c - DEW_MARGIN_K)


def _pairs(line: Timeline, read_us: tuple[int, int]) -> tuple[NDArray[np.bool_], tuple[int, int]]:
    """Mark the readings of pressure or temperature that are the nearest yet to the other's latest reading.

    Where one follows the other by seconds, this pairs those two and not each with the other's reading of an hour ago.
    """
    latest: list[Times] = []
    previous: list[Times] = []
    for channel, carried_us in zip(("pressure_kpa", "gas_c"), read_us, strict=True):
        times = np.concatenate(([carried_us], (line.readings.get(channel) or Series.of((), ())).times))
        index = times.searchsorted(line.times, "right") - 1
        latest.append(times[index])
        previous.append(times[np.maximum(index - 1, 0)])
    paired = np.zeros(len(line.times), np.bool_)
    for own, other in ((0, 1), (1, 0)):
        paired |= (latest[own] == line.times) & (line.times - latest[other] <= latest[other] - previous[own])
    new = np.zeros(len(line.times), np.bool_)
    new[line.at_reading] = True
    return paired & new, (int(latest[0][-1]), int(latest[1][-1]))

"""The water in the paper, from a setting, a test of the paper, or the oil's water and temperature."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import msgspec

from agewatch.assets.model import Limits
from agewatch.assets.transformer.moisture.settings import MoistureSettings
from agewatch.physics import moisture
from agewatch.physics.gas_norms import SEALED_O2_N2
from agewatch_drivers.times import DAY_US

PPM, SATURATION, SENSOR, TOP_OIL = "water_ppm", "water_saturation_pct", "water_sensor_c", "top_oil_c"
LAB_PPM, LAB_OIL, LAB_PAPER = "lab_water_ppm", "lab_oil_c", "lab_paper_water_pct"
LIMITS = {SATURATION: Limits(0, 100), SENSOR: Limits(-70, 150), LAB_OIL: Limits(-70, 150), LAB_PAPER: Limits(0.1, 8)}
"""The channels that only a unit with a `moisture` table has."""
WATCHED = (*LIMITS, PPM, LAB_PPM, "o2_ppm", "n2_ppm", "lab_o2_ppm", "lab_n2_ppm")

SETTING, MEASURED, MONITOR, LABORATORY, ASSUMED = "setting", "measured", "monitor", "laboratory", "assumed"
_COUNTS_US = {MEASURED: 3 * 365 * DAY_US, MONITOR: 30 * DAY_US, LABORATORY: 548 * DAY_US}
_DAYS_KEPT, _DAYS_NEEDED = 14, 7
_DRIEST_PCT, _WETTEST_PCT = 0.2, 8.0
# Oil that warms by this much holds half as much water again, so a live sensor moves.
_MOVES_K = 10.0


class Level(NamedTuple):
    pct: float
    source: str
    time_us: int | None = None


class Water(msgspec.Struct, array_like=True):
    """What is known since the last oil treatment."""

    treated_us: int = 0
    found: dict[str, tuple[int, float]] = {}
    """The time and the water in paper of each source's latest result."""
    days: list[tuple[int, int, float, float]] = []
    """The monitor's days: the day's number, its count of readings, and their sums of vapour pressure and °C."""
    temperatures: dict[str, tuple[int, float]] = {}
    declined: dict[str, str] = {}
    """Why a source's latest reading gave no result."""
    has_air: bool | None = None
    still: tuple[float, int, float, float] | None = None
    """The monitor's value, since when it has read that, and the oil's lowest and highest °C since."""

    def copy(self) -> "Water":
        parts = dict(self.found), list(self.days), dict(self.temperatures), dict(self.declined)
        return Water(self.treated_us, *parts, self.has_air, self.still)

    def take(self, settings: MoistureSettings, time_us: int, read: Mapping[str, float], hold_us: int) -> None:
        """Take on the readings of one instant. A temperature holds for `hold_us`, and is NaN if it is in doubt."""
        self.temperatures |= {channel: (time_us, read[channel]) for channel in (SENSOR, TOP_OIL) if channel in read}
        for prefix in ("", "lab_"):
            if f"{prefix}o2_ppm" in read and (nitrogen := read.get(f"{prefix}n2_ppm")):
                self.has_air = read[f"{prefix}o2_ppm"] / nitrogen > SEALED_O2_N2
        if LAB_PAPER in read:
            self.found[MEASURED] = time_us, read[LAB_PAPER]
        # Oil in service is never free of water, so 0 is a dead sensor or a result below what the test can tell.
        if ppm := read.get(LAB_PPM):
            if (oil_c := read.get(LAB_OIL)) is None:
                self.declined[LABORATORY] = f"it has no {LAB_OIL}"
            else:
                pressure_atm = moisture.vapour_atm(_saturation(settings, ppm, oil_c), oil_c)
                self._conclude(settings, LABORATORY, time_us, pressure_atm, oil_c)
        if value := read.get(SATURATION) or read.get(PPM):
            known = (self.temperatures[channel] for channel in (SENSOR, TOP_OIL) if channel in self.temperatures)
            if (oil_c := next((value for at_us, value in known if time_us - at_us < hold_us), None)) is None:
                self.declined[MONITOR] = f"it has neither {SENSOR} nor {TOP_OIL}"
            elif math.isnan(oil_c):
                self.declined[MONITOR] = f"{TOP_OIL} is in doubt, and it has no {SENSOR}"
            elif self._is_frozen(time_us, value, oil_c):
                self.declined[MONITOR] = f"it has stayed at {value:g} while the oil warmed and cooled. Check the sensor"
            else:
                saturation = read.get(SATURATION, 0) / 100 or _saturation(settings, read[PPM], oil_c)
                self._average(settings, time_us, moisture.vapour_atm(saturation, oil_c), oil_c)

    def _is_frozen(self, time_us: int, value: float, oil_c: float) -> bool:
        _, since_us, low_c, high_c = self.still if self.still and self.still[0] == value else (0, time_us, oil_c, oil_c)
        low_c, high_c = min(low_c, oil_c), max(high_c, oil_c)
        self.still = value, since_us, low_c, high_c
        if time_us - since_us < _DAYS_NEEDED * DAY_US or high_c - low_c < _MOVES_K:
            return False
        # Its latest result was made of the frozen days, so it no longer counts as recent.
        if MONITOR in self.found:
            self.found[MONITOR] = min(self.found[MONITOR][0], since_us - _COUNTS_US[MONITOR]), self.found[MONITOR][1]
        self.days = []
        return True

    def _average(self, settings: MoistureSettings, time_us: int, pressure_atm: float, oil_c: float) -> None:
        """Only whole days are averaged, since water moves between oil and paper with the day's heat."""
        today = time_us // DAY_US
        if not self.days or self.days[-1][0] != today:
            days = [day for day in self.days if today - day[0] <= _DAYS_KEPT]
            if len(days) < _DAYS_NEEDED:
                self.declined[MONITOR] = "it has not a week of readings yet"
            else:
                mean_atm, mean_c = (sum(day[at] / day[1] for day in days) / len(days) for at in (2, 3))
                self._conclude(settings, MONITOR, time_us, mean_atm, mean_c)
            self.days = [*days, (today, 0, 0.0, 0.0)]
        _, count, sum_atm, sum_c = self.days[-1]
        self.days[-1] = today, count + 1, sum_atm + pressure_atm, sum_c + oil_c

    def _conclude(self, settings: MoistureSettings, source: str, time_us: int, atm: float, oil_c: float) -> None:
        pct = moisture.paper_water_pct(atm, oil_c, settings.isotherm_exponent, settings.isotherm_b_k)
        pct *= settings.isotherm_factor
        if oil_c < settings.min_oil_c:
            self.declined[source] = f"oil at {oil_c:.0f} °C is too cold to tell"
        elif pct < _DRIEST_PCT:
            self.declined[source] = f"it would make the paper drier than new, at {pct:.2f} %. Check it and its unit"
        else:
            self.declined.pop(source, None)
            self.found[source] = time_us, min(pct, _WETTEST_PCT)

    def level(self, settings: MoistureSettings, time_us: int) -> Level:
        """Return what counts at a time. Without a recent result, it is no drier than assumed or than an old result."""
        if settings.paper_water_pct:
            return Level(settings.paper_water_pct, SETTING)
        levels = [Level(pct, source, at_us) for source, (at_us, pct) in self.found.items()]
        if recent := [one for one in levels if time_us - (one.time_us or 0) < _COUNTS_US[one.source]]:
            return max(recent, key=lambda one: (one.source == MEASURED, one.pct))
        return Level(max([settings.assumed_water_pct, *(one.pct for one in levels)]), ASSUMED)


def _saturation(settings: MoistureSettings, ppm: float, oil_c: float) -> float:
    return min(ppm / moisture.saturation_ppm(oil_c, settings.solubility_a, settings.solubility_b_k), 1)

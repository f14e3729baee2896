"""The paper's DP along the hot spot's path, with the water and air that were known at each moment."""

import math
from collections import defaultdict
from collections.abc import Mapping

import msgspec
import numpy as np

from agewatch.assets.logbook import Logbook
from agewatch.assets.model import Rows
from agewatch.assets.past import UNKNOWN, Past
from agewatch.assets.transformer.moisture.water import ASSUMED, TOP_OIL, Level, Water
from agewatch.assets.transformer.settings import TransformerSettings
from agewatch.assets.transformer.treatments import last_treatment_us
from agewatch.physics import HOURS_A_YEAR, moisture
from agewatch.physics.paper import END_DP, NEW_DP
from agewatch_drivers.readings import Series
from agewatch_drivers.times import HOUR_US

WATER, DP, BUBBLING, MARGIN = "paper_water_est_pct", "dp_est", "bubbling_est_c", "bubbling_margin_est_k"
_HOT_SPOT = "hot_spot_c"
_LEAST_DUTY_H = 24
_OIL_AGREES_K = 5.0
# An assumption that moves a result by less than this share does not matter.
_ALIKE = 0.05

Heat = tuple[float, float]
"""Hours times `heat_factor`: without air, and with it."""


class Paper(msgspec.Struct, array_like=True):
    water: Water = msgspec.field(default_factory=Water)
    time_us: int = 0
    first_us: int | None = None
    """When the hot spot was first known."""
    hot_spot: tuple[int, float] | None = None
    observed_h: float = 0.0
    heat: Heat = (0.0, 0.0)
    unpriced_heat: Heat = (0.0, 0.0)
    """The part of `heat` during which the water was not known."""
    scission: float = 0.0
    """The rise of 1/DP while both the hot spot and the water were known."""
    air_scission: float = 0.0
    """What air would add to that, over the time in which it was not known whether there is any."""
    known_h: float = 0.0
    water_pct_h: float = 0.0


class Estimator:
    def __init__(self, unit: TransformerSettings) -> None:
        assert unit.moisture
        self.unit, self.settings = unit, unit.moisture
        factors, energy, air_factor, air_energy = moisture.AGEING[unit.paper]
        self._factors = self.settings.ageing_per_h or factors
        self._air_factor = self.settings.air_ageing_per_h or air_factor
        self._energies = self.settings.ageing_kj_mol or energy, self.settings.air_ageing_kj_mol or air_energy
        self._past = Past(unit.commissioned, None)

    def carry_over(self, paper: Paper, before: "Estimator") -> Paper:
        """Return the state under these settings. A new `initial_dp` is the DP from now on."""
        if self.settings.initial_dp not in (None, before.settings.initial_dp):
            return Paper(paper.water, paper.time_us)
        if self._energies == before._energies or not paper.observed_h:
            return paper
        # Heat is summed at one activation energy. It is restated at the steady hot spot that would have given it.
        plain, airy = (
            (heat / paper.observed_h) ** (new / old - 1)
            for heat, new, old in zip(paper.heat, self._energies, before._energies, strict=True)
        )
        heat, unpriced = ((one[0] * plain, one[1] * airy) for one in (paper.heat, paper.unpriced_heat))
        return msgspec.structs.replace(paper, heat=heat, unpriced_heat=unpriced)

    def follow(
        self, before: Paper | None, readings: Mapping[str, Series], parts: list[Rows], logbook: Logbook
    ) -> tuple[Paper, list[Rows]]:
        """Advance by the oil's readings and the model's rows, and return those rows with the estimates added."""
        paper = msgspec.structs.replace(before, water=before.water.copy()) if before else Paper()
        columns = [(channel, series.times, series.values) for channel, series in readings.items()]
        columns += [(key, p.times, p.fields[key]) for p in parts for key in (_HOT_SPOT, TOP_OIL) if key in p.fields]
        instants = defaultdict[int, dict[str, float]](dict)
        for channel, times, values in columns:
            for time_us, value in zip(times.tolist(), values.tolist(), strict=True):
                if value == value or channel == _HOT_SPOT:
                    instants[time_us][channel] = value
        for part in parts:
            for time_us in _oil_in_doubt(part):
                instants[time_us][TOP_OIL] = math.nan
        found = {}
        for time_us, read in sorted(instants.items()):
            self._age(paper, time_us)
            if (treated_us := last_treatment_us(logbook, time_us)) > paper.water.treated_us:
                paper.water = Water(treated_us, has_air=paper.water.has_air)
            paper.water.take(self.settings, time_us, read, self.unit.max_gap_us)
            if _HOT_SPOT in read:
                paper.hot_spot = None if math.isnan(read[_HOT_SPOT]) else (time_us, read[_HOT_SPOT])
                if paper.hot_spot and paper.first_us is None:
                    paper.first_us = time_us
                water_pct = self.level(paper).pct
                found[time_us] = water_pct, self.dp(paper), self.bubbling_c(water_pct)
        rows = []
        for part in parts:
            water, dp, bubbling = np.array([found[time_us] for time_us in part.times.tolist()]).reshape(-1, 3).T
            hottest_c = np.where(np.isnan(part.fields[_HOT_SPOT]), np.nan, part.fields["hot_spot_high_c"])
            added = {WATER: water, DP: dp, BUBBLING: bubbling, MARGIN: bubbling - hottest_c}
            rows.append(part._replace(fields={**part.fields, **added}))
        return paper, rows

    def _age(self, paper: Paper, time_us: int) -> None:
        """Carry the latest hot spot, for as long as it holds, up to a time."""
        if paper.hot_spot:
            since_us, hot_spot_c = paper.hot_spot
            hours = max(min(time_us, since_us + self.unit.max_gap_us) - paper.time_us, 0) / HOUR_US
            plain, airy = (hours * moisture.heat_factor(hot_spot_c, energy) for energy in self._energies)
            paper.observed_h += hours
            paper.heat = paper.heat[0] + plain, paper.heat[1] + airy
            if (level := self.level(paper)).source == ASSUMED:
                paper.unpriced_heat = paper.unpriced_heat[0] + plain, paper.unpriced_heat[1] + airy
            else:
                has_air = self.has_air(paper)
                paper.scission += (least := self._scission((plain, airy), level.pct, bool(has_air)))
                paper.air_scission += self._scission((plain, airy), level.pct, has_air is not False) - least
                paper.known_h += hours
                paper.water_pct_h += hours * level.pct
        paper.time_us = time_us

    def _scission(self, heat: Heat, water_pct: float, with_air: bool) -> float:
        """No constants exist for wet paper with air, so the faster of the two counts."""
        by_water = heat[0] * moisture.water_factor_per_h(water_pct, self._factors)
        return max(by_water, heat[1] * self._air_factor * with_air)

    def has_air(self, paper: Paper) -> bool | None:
        return paper.water.has_air if self.unit.sealed is None else not self.unit.sealed

    def level(self, paper: Paper) -> Level:
        return paper.water.level(self.settings, paper.time_us)

    def bubbling_c(self, water_pct: float) -> float:
        settings = self.settings
        of_water = settings.bubbling_a_k, settings.bubbling_b, settings.bubbling_water_factor
        of_gas = settings.gas_water_factor, settings.gas_exponent, settings.gas_divisor
        return moisture.bubbling_c(water_pct, settings.pressure_torr, settings.gas_pct, of_water, of_gas)

    def has_start(self, paper: Paper) -> bool:
        return self.settings.initial_dp is not None or self._past.basis(paper.first_us) != UNKNOWN

    def dp_range(self, paper: Paper) -> tuple[float, float]:
        """Return the DP under the harsh and the mild assumption about unknown water and air, or NaNs.

        What was not observed ages at the mean duty and water.
        """
        if paper.first_us is None or paper.observed_h < _LEAST_DUTY_H - 1e-6 or not self.has_start(paper):
            return math.nan, math.nan
        unseen_h = (paper.time_us - paper.first_us) / HOUR_US - paper.observed_h
        if self.settings.initial_dp is None:
            unseen_h += self._past.service_h(paper.first_us)
        found = []
        for present_pct, with_air in self._assumptions(paper):
            water_pct = paper.water_pct_h / paper.known_h if paper.known_h else present_pct
            scission = paper.scission + paper.air_scission * with_air
            scission += self._scission(paper.unpriced_heat, water_pct, with_air)
            scission += self._scission(paper.heat, water_pct, with_air) * unseen_h / paper.observed_h
            found.append(1 / (1 / (self.settings.initial_dp or NEW_DP) + scission))
        return found[0], found[1]

    def dp(self, paper: Paper) -> float:
        """Return the DP at the latest reading, or NaN if it is not known or hangs on an assumption."""
        return _if_alike(*self.dp_range(paper))

    def years_left(self, paper: Paper) -> float:
        """Return the years to the end of the paper's life, at the mean duty and the present water, or NaN as `dp`."""
        if math.isnan(dp := self.dp(paper)):
            return math.nan
        rest = max(1 / END_DP - 1 / dp, 0) * paper.observed_h / HOURS_A_YEAR
        return _if_alike(*(rest / self._scission(paper.heat, *assumed) for assumed in self._assumptions(paper)))

    def _assumptions(self, paper: Paper) -> list[tuple[float, bool]]:
        """Return the present water and whether there is air: the harshest that may be, and the mildest."""
        level, has_air = self.level(paper), self.has_air(paper)
        driest_pct = min(level.pct, moisture.DRY_PCT) if level.source == ASSUMED else level.pct
        return [(level.pct, has_air is not False), (driest_pct, bool(has_air))]


def _if_alike(low: float, high: float) -> float:
    return low if high - low <= _ALIKE * high else math.nan


def _oil_in_doubt(rows: Rows) -> list[int]:
    """Return the times of the top oil's readings that are at odds with the model while a doubt stands."""
    if TOP_OIL not in (fields := rows.fields):
        return []
    at_odds = abs(fields[TOP_OIL] - fields["top_oil_model_c"]) > _OIL_AGREES_K
    times: list[int] = rows.times[at_odds & (fields["doubted"] > 0)].tolist()
    return times

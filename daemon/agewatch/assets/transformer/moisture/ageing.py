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
from agewatch_drivers.readings import Series
from agewatch_drivers.times import HOUR_US

WATER, DP, BUBBLING, MARGIN = "paper_water_est_pct", "dp_est", "bubbling_est_c", "bubbling_margin_est_k"
_HOT_SPOT = "hot_spot_c"
_LEAST_DUTY_H = 24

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
    """The rise of 1/DP while both were known."""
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
            added = {WATER: water, DP: dp, BUBBLING: bubbling, MARGIN: bubbling - part.fields["hot_spot_high_c"]}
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
                paper.scission += self._scission(paper, (plain, airy), level.pct)
                paper.known_h += hours
                paper.water_pct_h += hours * level.pct
        paper.time_us = time_us

    def _scission(self, paper: Paper, heat: Heat, water_pct: float) -> float:
        """No constants exist for wet paper with air, so the faster of the two counts."""
        by_water = heat[0] * moisture.water_factor_per_h(water_pct, self._factors)
        return max(by_water, heat[1] * self._air_factor * (self.has_air(paper) is not False))

    def has_air(self, paper: Paper) -> bool | None:
        return paper.water.has_air if self.unit.sealed is None else not self.unit.sealed

    def level(self, paper: Paper) -> Level:
        return paper.water.level(self.settings, paper.time_us)

    def bubbling_c(self, water_pct: float) -> float:
        return moisture.bubbling_c(water_pct, self.settings.pressure_torr, self.settings.gas_pct)

    def has_start(self, paper: Paper) -> bool:
        return self.settings.initial_dp is not None or self._past.basis(paper.first_us) != UNKNOWN

    def dp(self, paper: Paper) -> float:
        """Return the DP at the latest reading, or NaN. What was not observed ages at the mean duty and water."""
        if paper.first_us is None or paper.observed_h < _LEAST_DUTY_H - 1e-6 or not self.has_start(paper):
            return math.nan
        water_pct = paper.water_pct_h / paper.known_h if paper.known_h else self.level(paper).pct
        unseen_h = (paper.time_us - paper.first_us) / HOUR_US - paper.observed_h
        if self.settings.initial_dp is None:
            unseen_h += self._past.service_h(paper.first_us)
        estimated = self._scission(paper, paper.unpriced_heat, water_pct)
        estimated += self._scission(paper, paper.heat, water_pct) * unseen_h / paper.observed_h
        return 1 / (1 / (self.settings.initial_dp or moisture.NEW_DP) + paper.scission + estimated)

    def years_left(self, paper: Paper) -> float:
        """Return the years to the end of the paper's life, at the mean duty and the present water, or NaN."""
        if math.isnan(dp := self.dp(paper)):
            return math.nan
        per_h = self._scission(paper, paper.heat, self.level(paper).pct) / paper.observed_h
        return max(1 / moisture.END_DP - 1 / dp, 0) / per_h / HOURS_A_YEAR

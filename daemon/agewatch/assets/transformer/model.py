"""A transformer's model: its channels, alarms and aspects, around the fold of its `winding`.

A unit with three windings, load loss by tap or a thermostat goes through `assembly`, which the others never touch.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Self

import msgspec
import numpy as np

from agewatch.assets.aspect import Aspect
from agewatch.assets.display import Caveat, Chart, Figure, Plot, Table
from agewatch.assets.health import Subject
from agewatch.assets.logbook import EventType
from agewatch.assets.model import UNTIL_CHANGED_US, Limits, Model, Report, Rows, Wear, WhatIf
from agewatch.assets.outlook import forecast_plots
from agewatch.assets.past import UNKNOWN, since_monitoring
from agewatch.assets.rule import Rule
from agewatch.assets.timeline import timeline
from agewatch.assets.transformer import alarms, assembly_results, health, results, taps
from agewatch.assets.transformer.assembly import Assembly, carried_over
from agewatch.assets.transformer.channels import CURRENTS, FIBRE, OF_A_WINDING, POWERS, WINDINGS
from agewatch.assets.transformer.design import WindingSettings
from agewatch.assets.transformer.evidence import (
    AMBIENT,
    CURVE,
    DEFAULT_AMBIENT,
    EVIDENCE,
    HOT_SPOT,
    NONE,
    TOP_OIL,
)
from agewatch.assets.transformer.gas.aspect import EVENTS as GAS_EVENTS
from agewatch.assets.transformer.gas.aspect import Gas
from agewatch.assets.transformer.load import load_pu
from agewatch.assets.transformer.moisture import results as moisture_results
from agewatch.assets.transformer.moisture.ageing import DP, MARGIN, Estimator, Paper
from agewatch.assets.transformer.moisture.water import WATCHED
from agewatch.assets.transformer.notes import EMERGENCY_C
from agewatch.assets.transformer.oil.aspect import Oil
from agewatch.assets.transformer.sensors import behind
from agewatch.assets.transformer.settings import TransformerSettings
from agewatch.assets.transformer.state import State
from agewatch.assets.transformer.through_faults import ThroughFaults
from agewatch.assets.transformer.winding import Drive, Verdicts, WindingModel
from agewatch.physics import Floats, thermal
from agewatch_drivers.readings import Series

__all__ = [
    "AMBIENT",
    "CURRENTS",
    "CURVE",
    "DEFAULT_AMBIENT",
    "EMERGENCY_C",
    "EVIDENCE",
    "HOT_SPOT",
    "MAX_LOAD_PU",
    "NONE",
    "POWERS",
    "TOP_OIL",
    "State",
    "Transformer",
    "Verdicts",
]

# Above the heaviest emergency load of the loading guide (2.0), and far below a fault current.
MAX_LOAD_PU = 2.5


class Transformer(Model[TransformerSettings, State]):
    settings_type = TransformerSettings
    state_type = State
    revision = 3
    has_health = True
    sensors: Sequence[str] = alarms.SENSORS
    events = {
        "oil-treatment": EventType("Gas is judged from then on, and how warm the unit runs is learned afresh."),
        "overhaul": EventType("Tap operations and through-faults start again, and how warm it runs is learned afresh."),
        **taps.EVENTS,
        **GAS_EVENTS,
        "recalibration": EventType("What its thermometers read at a given load is learned afresh."),
    }
    figures: Sequence[Figure] = results.FIGURES
    method = (
        "The hot spot is the measured one, or else comes from the top oil, the load and the ambient by the thermal "
        "model of the loading guide in the settings. The paper ages at the guide's rate for that hot spot."
    )
    charts: Sequence[Chart] = results.CHARTS

    def __init__(self, settings: TransformerSettings) -> None:
        super().__init__(settings)
        self.winding = WindingModel(settings)
        self.rate = self.winding.rate
        if self.winding.forecast.past.basis(None) == UNKNOWN:
            self.figures = since_monitoring(self.figures)
        self.assembly = None
        if settings.windings or settings.tap_losses or settings.thermostat:
            self.assembly = Assembly(self.winding)
            self.charts = (*self.charts, *assembly_results.charts(settings))
            self.sensors = (*self.sensors, *(c for c in self.channels if c.startswith(("mv_", "lv_"))))
        self.moisture = Estimator(settings) if settings.moisture else None
        if self.moisture:
            self.watched, self.revocable = WATCHED, (DP, MARGIN)
            self.figures = (*self.figures, *moisture_results.FIGURES)
            self.charts = (*self.charts, *moisture_results.CHARTS)

    def alarm_rules(self) -> Sequence[Rule]:
        rules = alarms.rules(self.settings)
        return (*rules, moisture_results.RULE) if self.settings.moisture else rules

    def sensors_behind(self, name: str, trusted: Collection[str]) -> Collection[str]:
        return behind(self.settings, self.sensors, name, trusted)

    def make_aspects(self) -> Sequence[Aspect[Any]]:
        settings = self.settings
        faults = ThroughFaults(settings.through_faults, settings.rated_current_a)
        return Gas(settings), Oil(settings), taps.Taps(settings.taps), faults

    def default_limits(self) -> Mapping[str, Limits]:
        limits = {
            "top_oil_c": Limits(-70, EMERGENCY_C),
            "ambient_c": Limits(-70, 70),
            "cooling_stage": Limits(0, 99),
            "energised": Limits(0, 1),
        } | _winding_limits(self.settings)
        if windings := self.settings.windings:
            for name, winding in (("mv", windings.mv), ("lv", windings.lv)):
                limits |= {f"{name}_{channel}": one for channel, one in _winding_limits(winding).items()}
        if self.settings.tap_losses:
            limits[taps.POSITION] = taps.POSITION_LIMITS
        return limits

    def default_holds_us(self) -> Mapping[str, int]:
        return dict.fromkeys(("cooling_stage", "energised"), UNTIL_CHANGED_US)

    def setting_for(self, channel: str) -> str | None:
        if channel in CURRENTS + POWERS:
            return "rated_mva" if channel in POWERS else "rated_current_a"
        name, _, rest = channel.partition("_")
        if name in WINDINGS and name != "hv" and rest in OF_A_WINDING:
            return f"windings.{name}.rated_current_a" if self.settings.windings else "windings"
        return None

    def why_not(self, channel: str) -> str:
        name, _, rest = channel.partition("_")
        if name == "hv" and rest in OF_A_WINDING:
            return f"is called {rest}: the channels without a winding's name are hv's."
        return super().why_not(channel)

    def stage_constants(self, stage: Floats) -> tuple[thermal.Constants, Floats | float]:
        """Return the constants and the rating for each cooling stage number. Unlisted ones get the main nameplate."""
        return self.winding.stage_constants(stage)

    def carry_over(self, state: State, before: Self) -> State:
        if state.paper:
            paper = (
                self.moisture.carry_over(state.paper, before.moisture) if self.moisture and before.moisture else None
            )
            state = msgspec.structs.replace(state, paper=paper)
        is_alike = self._nameplate() == before._nameplate()
        if not (self.assembly or before.assembly):
            return state if is_alike else WindingModel.afresh(state)
        return carried_over(state, self.settings, is_alike)

    def _nameplate(self) -> tuple[object, ...]:
        """Return all that the cross-checks and the forecast measure the unit against."""
        settings = self.settings
        design = settings.windings, settings.tap_losses, settings.thermostat
        return settings.rated_current_a, settings.rated_mva, self.winding.plates, design

    def fold(self, state: State, readings: Mapping[str, Series]) -> tuple[State, list[Rows]]:
        if self.assembly:
            return self.assembly.fold(state, readings, self.holds_us, self.logbook)
        line = timeline(state.held, readings, self.settings.max_gap_us, self.holds_us)
        drive = Drive(load_pu(self.settings, line), line.signal("cooling_stage"))
        folded = self.winding.fold(state, line, drive, self.logbook)
        return folded.state, [line.rows(folded.results)]

    def follow(self, state: State, readings: Mapping[str, Series], rows: list[Rows]) -> tuple[State, list[Rows]]:
        assert self.moisture
        paper, rows = self.moisture.follow(state.paper, readings, rows, self.logbook)
        return msgspec.structs.replace(state, paper=paper), rows

    def report(self, state: State) -> Report:
        report = assembly_results.report(self.assembly, state) if self.assembly else self.winding.report(state)
        if not self.moisture:
            return report
        windings = (state, *state.extras.others) if state.extras else (state,)
        hottest_c = float(np.fmax.reduce([one.hot_spot_high_c for one in windings]))
        if report["hot_spot_c"] is None:
            # Top oil alone is only a lower bound, which would leave a margin that may not be there.
            hottest_c = math.nan
        return moisture_results.with_estimates(report, self.moisture, state.paper or Paper(), hottest_c)

    def forecast(self, state: State, report: Report, what_if: WhatIf) -> Report | None:
        if self.assembly:
            return assembly_results.forecast(self.assembly, state, what_if)
        return self.winding.forecast(state, report, what_if)

    def tables(self, report: Report) -> list[Table]:
        return assembly_results.tables(report)

    def plots(self, report: Report) -> list[Plot]:
        return forecast_plots(report)

    def lapses(self, report: Report, now_us: int) -> list[Caveat]:
        """The ambient alone, which may be a shared sensor's, keeps `as_of` fresh."""
        if not report["as_of"] or report["hot_spot_c"] is not None:
            return []
        return [Caveat("Heat unknown", "The latest readings do not give the hot spot, so its ageing is not known.")]

    def health(self, state: State, report: Report, time_us: int) -> Subject | None:
        return health.subject(self.settings, state, report, time_us)

    def wear(self, report: Report) -> list[Wear]:
        life_h, used_pct = self.settings.normal_life_h, report["life_used_pct"]
        if used_pct is None:
            return []
        return [Wear("paper", used_pct / 100 * life_h, life_h, report["feqa"], report["observed_h"])]


def _winding_limits(winding: TransformerSettings | WindingSettings) -> dict[str, Limits]:
    limits = {FIBRE: Limits(-70, 220), "load_pu": Limits(-MAX_LOAD_PU, MAX_LOAD_PU)}
    for channels, rated in ((CURRENTS, winding.rated_current_a), (POWERS, winding.rated_mva)):
        if rated:
            limits |= dict.fromkeys(channels, Limits(-MAX_LOAD_PU * rated, MAX_LOAD_PU * rated))
    return limits

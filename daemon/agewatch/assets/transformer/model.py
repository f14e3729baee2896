"""A transformer's fold: from its readings to the hot spot, and from there to life used.

Each batch is first worked out with every reading believed. The `inspection` then goes through it, and wherever that
sets a reading aside, the batch is worked out again from the next `evidence`.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import msgspec
import numpy as np
from numpy.typing import NDArray

from agewatch.assets.account import Account, Running
from agewatch.assets.aspect import Aspect
from agewatch.assets.display import Figure, Plot
from agewatch.assets.duty import load_steps
from agewatch.assets.logbook import EventType
from agewatch.assets.model import AS_OBSERVED, UNTIL_CHANGED_US, Limits, Model, Report, Rows, Wear, WhatIf
from agewatch.assets.outlook import forecast_plots
from agewatch.assets.past import UNKNOWN, since_monitoring
from agewatch.assets.rule import Rule
from agewatch.assets.timeline import Timeline, timeline
from agewatch.assets.transformer import alarms, results, taps
from agewatch.assets.transformer.channels import AIR, CURRENTS, FIBRE, OIL, POWERS, THERMOMETERS
from agewatch.assets.transformer.conclusion import HOT_DAY_C
from agewatch.assets.transformer.evidence import (
    AMBIENT,
    CURVE,
    DEFAULT_AMBIENT,
    EVIDENCE,
    HOT_SPOT,
    NONE,
    OIL_ALONE,
    TOP_OIL,
    Heat,
    heat,
)
from agewatch.assets.transformer.forecast import MONTHS_KEPT, PaperForecast
from agewatch.assets.transformer.gas.aspect import Gas
from agewatch.assets.transformer.habits import Baseline, Winding
from agewatch.assets.transformer.inspection import Inspection
from agewatch.assets.transformer.load import first_load_channel, load_pu
from agewatch.assets.transformer.looks import NO_LOAD_PU, Looks
from agewatch.assets.transformer.memory import Memory, Verdict
from agewatch.assets.transformer.notes import EMERGENCY_C
from agewatch.assets.transformer.oil.aspect import Oil
from agewatch.assets.transformer.scene import Plate
from agewatch.assets.transformer.settings import TransformerSettings
from agewatch.assets.transformer.state import State
from agewatch.assets.transformer.through_faults import ThroughFaults
from agewatch.physics import Floats, paper, thermal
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
]

# Above the heaviest emergency load of the loading guide (2.0), and far below a fault current.
MAX_LOAD_PU = 2.5

Verdicts = dict[str, Floats]
"""Each field of `Verdict`, at each instant."""


class Transformer(Model[TransformerSettings, State]):
    settings_type = TransformerSettings
    state_type = State
    revision = 3
    sensors = alarms.SENSORS
    events = {
        "oil-treatment": EventType("Gas is judged from then on, and how warm the unit runs is learned afresh."),
        "overhaul": EventType("Tap operations and through-faults start again, and how warm it runs is learned afresh."),
        **taps.EVENTS,
        "recalibration": EventType("What its thermometers read at a given load is learned afresh."),
    }
    figures: Sequence[Figure] = results.FIGURES
    method = (
        "The hot spot is the measured one, or else comes from the top oil, the load and the ambient by the thermal "
        "model of the loading guide in the settings. The paper ages at the guide's rate for that hot spot."
    )
    charts = results.CHARTS

    def __init__(self, settings: TransformerSettings) -> None:
        super().__init__(settings)
        self.rate = paper.upgraded_rate if settings.paper == "upgraded" else paper.kraft_rate
        self._forecast = PaperForecast(settings, self.rate)
        if self._forecast.past.basis(None) == UNKNOWN:
            self.figures = since_monitoring(self.figures)
        self._main = settings.constants()
        self._assumed = settings.assumed()
        stages = [(self._main, 1.0)] + [
            (settings.constants(s), settings.rating_pu(s)) for s in settings.stages.values()
        ]
        self._stage_table = np.array([(*constants[:-1], rating) for constants, rating in stages]).T
        self._plates = [Plate.of(constants, rating) for constants, rating in stages]

    def alarm_rules(self) -> Sequence[Rule]:
        return alarms.rules(self.settings)

    def make_aspects(self) -> Sequence[Aspect[Any]]:
        settings = self.settings
        faults = ThroughFaults(settings.through_faults, settings.rated_current_a)
        return Gas(settings), Oil(settings), taps.Taps(settings.taps), faults

    def default_limits(self) -> Mapping[str, Limits]:
        limits = {
            "top_oil_c": Limits(-70, EMERGENCY_C),
            "ambient_c": Limits(-70, 70),
            "hot_spot_c": Limits(-70, 220),
            "cooling_stage": Limits(0, 99),
            "energised": Limits(0, 1),
            "load_pu": Limits(-MAX_LOAD_PU, MAX_LOAD_PU),
        }
        for channels, rated in ((CURRENTS, self.settings.rated_current_a), (POWERS, self.settings.rated_mva)):
            if rated:
                limits |= dict.fromkeys(channels, Limits(-MAX_LOAD_PU * rated, MAX_LOAD_PU * rated))
        return limits

    def default_holds_us(self) -> Mapping[str, int]:
        return dict.fromkeys(("cooling_stage", "energised"), UNTIL_CHANGED_US)

    def why_not(self, channel: str) -> str:
        if channel in CURRENTS + POWERS:
            return (
                f"needs the transformer's {'rated_mva' if channel in POWERS else 'rated_current_a'} in the site file."
            )
        return super().why_not(channel)

    def stage_constants(self, stage: Floats) -> tuple[thermal.Constants, Floats | float]:
        """Return the constants and the rating for each cooling stage number. Unlisted ones get the main nameplate."""
        if not self.settings.stages:
            return self._main, 1.0
        *columns, rating = self._stage_table[:, self._stage_rows(stage)]
        return thermal.Constants._make((*columns, self._main.ambient_lags)), rating

    def carry_over(self, state: State, before: Self) -> State:
        """What was learned of the unit was measured against the old nameplate."""
        ratings = [
            (model.settings.rated_current_a, model.settings.rated_mva, model._plates) for model in (self, before)
        ]
        if ratings[0] == ratings[1]:
            return state
        memory = state.memory.copy()
        memory.baseline, memory.winding = Baseline(), Winding()
        return msgspec.structs.replace(state, memory=memory, duty=state.duty.afresh())

    def _stage_rows(self, stage: Floats) -> NDArray[np.intp]:
        row = np.zeros(len(stage), np.intp)
        for index, number in enumerate(self.settings.stages, 1):
            row[stage == number] = index
        return row

    def fold(self, state: State, readings: Mapping[str, Series]) -> tuple[State, list[Rows]]:
        settings = self.settings
        line = timeline(state.held, readings, settings.max_gap_us, self.holds_us)
        load, stage = load_pu(settings, line), line.signal("cooling_stage")
        load_channel = state.load_channel or first_load_channel(readings)
        path, rises = self._thermal_paths(state, line, load)
        signals = {channel: line.signals[channel] for channel in THERMOMETERS if channel in line.signals}
        used = believed = heat(settings, self.rate, line.step_h, signals, path, load)
        memory, verdicts = self._inspect(state, line, load, load_channel, path, rises, believed)
        model_c, oil_c = path.top_oil_c, line.signal(OIL)
        if verdicts["oil_aside"].any() or verdicts["fibre_aside"].any() or not np.isnan(verdicts["air_c"]).all():
            model_c, used = self._fall_back(line, load, signals, path, rises, verdicts)
        run = state.account.run(line, used.aged_h, self.logbook.outages)
        amended_h = verdicts["amended_h"] - state.memory.verdict.amended_h
        account = Running.of(np.maximum(run.aged_h + amended_h, 0), run.observed_h, run.unobserved_h, run.outage_h)
        duty = state.duty.after(line.times, account, MONTHS_KEPT, load_steps(load, line.step_h, used.aged_h))
        initial_h = self._forecast.past.along(duty, account)

        hot_spot = np.where(used.evidence == OIL_ALONE, np.nan, used.hot_spot_c)
        latest = {
            "load_pu": load,
            "top_oil_model_c": model_c,
            "hot_spot_c": hot_spot,
            "hot_spot_high_c": used.hot_spot_c + verdicts["high_k"],
            **self._oil_for_alarms(line, oil_c, model_c, verdicts),
        }
        rows = line.rows(
            latest
            | {
                "evidence": EVIDENCE[used.evidence],
                "faa": self.rate(hot_spot),
                "feqa": account.mean_rate,
                "aged_h": account.aged_h,
                "aged_low_h": np.maximum(account.aged_h - verdicts["low_h"], 0),
                "aged_high_h": account.aged_h + verdicts["high_h"],
                "doubted": verdicts["doubted"],
                "unobserved_h": account.unobserved_h,
                "loss_of_life_pct": account.aged_h * (100 / settings.normal_life_h),
                "life_used_pct": account.used_h(initial_h) * (100 / settings.normal_life_h),
                "remaining_life_years": account.remaining_years(initial_h, settings.normal_life_h),
            }
        )
        evidence_h = np.bincount(used.evidence[:-1], line.step_h, len(EVIDENCE))[:NONE] + state.evidence_h
        counts = verdicts["counts_as_peak"] > 0
        peaks = np.concatenate((used.peak_c[counts[:-1]], used.hot_spot_c[counts], [state.peak_hot_spot_c]))
        on_assumed_stage = np.isnan(stage[:-1]) & ~np.isnan(load[:-1]) if settings.stages else False
        oil, h1, h2 = path.lags[:, -1].tolist()
        after = State(
            held=line.held,
            account=account.last(),
            lags=None if math.isnan(oil) else (oil, h1, h2),
            peak_hot_spot_c=float(np.fmax.reduce(peaks)),
            evidence=int(used.evidence[-1]),
            evidence_h=tuple(evidence_h.tolist()),
            rise_k=float(rises.lags[0, -1]),
            assumed_stage_h=state.assumed_stage_h + float((line.step_h * on_assumed_stage).sum()),
            load_channel=load_channel,
            memory=memory,
            duty=duty,
            **{name: float(column[-1]) for name, column in latest.items()},
        )
        return after, [rows]

    def _thermal_paths(self, state: State, line: Timeline, load: Floats) -> tuple[thermal.Course, thermal.Course]:
        """Return the model's course, and the same as rises over the air."""
        unit, rating = self.stage_constants(line.signal("cooling_stage"))
        if "energised" in line.signals:
            # A load shows that the unit is on, whatever was last heard of its breaker.
            is_off = (line.signals["energised"] == 0) & (load < NO_LOAD_PU)
            unit = unit._replace(top_oil_rise_k=np.where(is_off, 0.0, unit.top_oil_rise_k))
        ambient = line.signal(AIR)
        ambient = np.where(np.isnan(ambient), self.settings.default_ambient_c, ambient)
        path = thermal.course(
            unit, line.step_h, load / rating, ambient, None if state.lags is None else np.array(state.lags)
        )
        return path, thermal.without_ambient(unit, path, line.step_h, ambient, state.rise_k if state.lags else None)

    def _inspect(
        self,
        state: State,
        line: Timeline,
        load: Floats,
        load_channel: str,
        path: thermal.Course,
        rises: thermal.Course,
        believed: Heat,
    ) -> tuple[Memory, Verdicts]:
        memory, found, at = state.memory, [state.memory.verdict], np.empty(0, np.intp)
        if self.settings.cross_checks:
            looks = Looks.of(line, load, memory.last, state.held.time_us)
            so_far = Account(*memory.believed).run(line, believed.aged_h)
            inspection = Inspection(self.settings, self._plates, self._scalar_rate, memory, self.logbook)
            stages, gradient_k = self._stage_rows(line.signal("cooling_stage")), path.lags[1] - path.lags[2]
            columns = rises.lags[0], gradient_k, path.top_oil_c, believed.unmeasured_c, so_far.aged_h, so_far.observed_h
            aged_h = observed_h = 0.0
            for look in looks.each(line, stages, *columns):
                channel = load_channel if look.load.last.time_us else ""
                found.append(inspection.look(look, look.aged_h - aged_h, look.observed_h - observed_h, channel))
                aged_h, observed_h = look.aged_h, look.observed_h
            memory, at = inspection.memory, looks.at
            memory.doubts, memory.last = inspection.docket.state(), looks.last()
            memory.believed = float(so_far.aged_h[-1]) - aged_h, float(so_far.observed_h[-1]) - observed_h
        table = np.repeat(np.array(found).T, np.diff(at, prepend=0, append=len(line.times)), axis=1)
        return memory, dict(zip(Verdict._fields, table, strict=True))

    def _scalar_rate(self, hot_spot_c: float) -> float:
        return float(self.rate(min(max(hot_spot_c, -100.0), 250.0)))

    def _fall_back(
        self,
        line: Timeline,
        load: Floats,
        signals: dict[str, Floats],
        path: thermal.Course,
        rises: thermal.Course,
        verdicts: Verdicts,
    ) -> tuple[Floats, Heat]:
        """Return the model's top oil and the heat, without what the verdicts set aside."""
        other_air = ~np.isnan(verdicts["air_c"])
        aside = {
            OIL: verdicts["oil_aside"] > 0,
            FIBRE: verdicts["fibre_aside"] > 0,
            AIR: other_air & (load > NO_LOAD_PU),
        }
        trusted = {channel: np.where(aside[channel], np.nan, signal) for channel, signal in signals.items()}
        path = thermal.Course(
            np.where(other_air, rises.lags, path.lags),
            np.where(other_air, rises.targets, path.targets),
            path.tau_h,
            np.where(other_air, verdicts["air_c"], path.offset_c),
        )
        factors = np.vstack((np.ones(len(load)), verdicts["gradient_factor"], verdicts["gradient_factor"]))
        own = thermal.Course(
            path.lags * factors, path.targets * factors, path.tau_h, path.offset_c + verdicts["shift_k"]
        )
        return path.top_oil_c, heat(self.settings, self.rate, line.step_h, trusted, own, load)

    def _oil_for_alarms(self, line: Timeline, oil_c: Floats, model_c: Floats, verdicts: Verdicts) -> dict[str, Floats]:
        """Return the highest top oil that cannot be ruled out, and its excess over what sound cooling would give."""
        settings = self.settings
        if not settings.has_thermal_model:
            model_c = np.full(len(model_c), np.nan)
        possible_c = np.where(verdicts["oil_may_be_true"] > 0, oil_c, np.nan)
        aside = verdicts["oil_aside"] > 0
        stand_in_c = np.where(aside | np.isnan(oil_c), model_c + verdicts["shift_k"], np.nan)
        # Until its own past is known, and with no ambient, only oil that a hot day would not explain shows a fault.
        unknown_air = np.isnan(line.signal(AIR)) | ~np.isnan(verdicts["air_c"])
        allowed_k = np.where(unknown_air, max(HOT_DAY_C - settings.default_ambient_c, 0), 0.0)
        allowed_k = np.where(np.isnan(verdicts["allowed_k"]), allowed_k, verdicts["allowed_k"])
        return {
            "top_oil_high_c": np.fmax(possible_c, stand_in_c),
            "oil_excess_k": np.where(aside, verdicts["lasting_k"], oil_c - model_c - allowed_k),
        }

    def report(self, state: State) -> Report:
        report = results.report(self.settings, state, self._assumed, self.rate, self._forecast.past)
        report["forecast"] = self._forecast(state, report, AS_OBSERVED)
        return report

    def forecast(self, state: State, report: Report, what_if: WhatIf) -> Report | None:
        return self._forecast(state, report, what_if)

    def plots(self, report: Report) -> list[Plot]:
        return forecast_plots(report)

    def wear(self, report: Report) -> list[Wear]:
        life_h, used_pct = self.settings.normal_life_h, report["life_used_pct"]
        if used_pct is None:
            return []
        return [Wear("paper", used_pct / 100 * life_h, life_h, report["feqa"], report["observed_h"])]

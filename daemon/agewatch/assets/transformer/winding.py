"""One winding's fold: from the readings to its hot spot, and from there to life used. Most units need just one.

Each batch is first worked out with every reading believed. The `inspection` then goes through it, and wherever that
sets a reading aside, the batch is worked out again from the next `evidence`.
"""

import math
from collections.abc import Iterable
from itertools import chain
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from agewatch.assets.account import Account, Running
from agewatch.assets.doubts import Doubt
from agewatch.assets.duty import load_steps
from agewatch.assets.logbook import Logbook
from agewatch.assets.model import AS_OBSERVED, Report
from agewatch.assets.timeline import Timeline
from agewatch.assets.transformer import checks, results
from agewatch.assets.transformer.channels import AIR, FIBRE, OIL, THERMOMETERS
from agewatch.assets.transformer.conclusion import HOT_DAY_C
from agewatch.assets.transformer.evidence import (
    EVIDENCE,
    NONE,
    OIL_ALONE,
    Heat,
    heat,
)
from agewatch.assets.transformer.forecast import MONTHS_KEPT, PaperForecast
from agewatch.assets.transformer.habits import Baseline, Winding
from agewatch.assets.transformer.inspection import Inspection
from agewatch.assets.transformer.load import first_load_channel
from agewatch.assets.transformer.looks import LOAD, NO_LOAD_PU, Looks
from agewatch.assets.transformer.memory import Memory, Verdict
from agewatch.assets.transformer.scene import Plate
from agewatch.assets.transformer.settings import TransformerSettings
from agewatch.assets.transformer.state import State
from agewatch.physics import Floats, paper, thermal

Verdicts = dict[str, Floats]
"""Each field of `Verdict`, at each instant."""
Results = dict[str, NDArray[Any]]


class Drive(NamedTuple):
    """What heats and cools a winding, at each instant."""

    load_pu: Floats
    stage: Floats
    oil_load_pu: Floats | None = None
    """The load that would give the whole unit's losses at the nameplate's loss ratio, if that is not `load_pu`."""


class Folded(NamedTuple):
    state: State
    results: Results
    suspects: list[tuple[int, frozenset[str]]]
    """Under a thermostat, the time of each look, and what `suspected` gives after it."""


def suspected(doubts: Iterable[Doubt]) -> frozenset[str]:
    """Return the channels that are set aside, or will be if a suspicion lasts."""
    return frozenset(doubt.channel for doubt in doubts if checks.BY_NAME[doubt.check].impossible)


class WindingModel:
    def __init__(self, settings: TransformerSettings) -> None:
        self.settings = settings
        self.rate = paper.upgraded_rate if settings.paper == "upgraded" else paper.kraft_rate
        self.forecast = PaperForecast(settings, self.rate)
        self._main = settings.constants()
        self._assumed = settings.assumed()
        stages = [(self._main, 1.0)] + [
            (settings.constants(s), settings.rating_pu(s)) for s in settings.stages.values()
        ]
        self._stage_table = np.array([(*constants[:-1], rating) for constants, rating in stages]).T
        self.plates = [Plate.of(constants, rating) for constants, rating in stages]

    def stage_constants(self, stage: Floats) -> tuple[thermal.Constants, Floats | float]:
        """Return the constants and the rating for each cooling stage number. Unlisted ones get the main nameplate."""
        if not self.settings.stages:
            return self._main, 1.0
        *columns, rating = self._stage_table[:, self._stage_rows(stage)]
        return thermal.Constants._make((*columns, self._main.ambient_lags)), rating

    @staticmethod
    def afresh(state: State) -> State:
        """Return the state for another nameplate. What was learned of the unit was measured against the old one."""
        memory = state.memory.copy()
        memory.baseline, memory.winding = Baseline(), Winding()
        return msgspec.structs.replace(state, memory=memory, duty=state.duty.afresh())

    def _stage_rows(self, stage: Floats) -> NDArray[np.intp]:
        row = np.zeros(len(stage), np.intp)
        for index, number in enumerate(self.settings.stages, 1):
            row[stage == number] = index
        return row

    def fold(self, state: State, line: Timeline, drive: Drive, logbook: Logbook) -> Folded:
        settings, load, stage = self.settings, drive.load_pu, drive.stage
        load_channel = state.load_channel or first_load_channel(line.readings)
        path, rises = self._thermal_paths(state, line, drive)
        signals = {channel: line.signals[channel] for channel in THERMOMETERS if channel in line.signals}
        used = believed = heat(settings, self.rate, line.step_h, signals, path, load)
        memory, verdicts, suspects = self._inspect(state, line, drive, load_channel, path, rises, believed, logbook)
        model_c, oil_c = path.top_oil_c, line.signal(OIL)
        if verdicts["oil_aside"].any() or verdicts["fibre_aside"].any() or not np.isnan(verdicts["air_c"]).all():
            model_c, used = self._fall_back(line, load, signals, path, rises, verdicts)
        run = state.account.run(line, used.aged_h, logbook.outages)
        amended_h = verdicts["amended_h"] - state.memory.verdict.amended_h
        account = Running.of(np.maximum(run.aged_h + amended_h, 0), run.observed_h, run.unobserved_h, run.outage_h)
        duty = state.duty.after(line.times, account, MONTHS_KEPT, load_steps(load, line.step_h, used.aged_h))
        initial_h = self.forecast.past.along(duty, account)

        hot_spot = np.where(used.evidence == OIL_ALONE, np.nan, used.hot_spot_c)
        latest = {
            "load_pu": load,
            "top_oil_model_c": model_c,
            "hot_spot_c": hot_spot,
            "hot_spot_high_c": used.hot_spot_c + verdicts["high_k"],
            **self._oil_for_alarms(line, oil_c, model_c, verdicts),
        }
        columns: Results = latest | {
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
            extras=state.extras,
            paper=state.paper,
            **{name: float(column[-1]) for name, column in latest.items()},
        )
        return Folded(after, columns, suspects)

    def inputs(self, line: Timeline, drive: Drive) -> tuple[thermal.Constants, Floats, Floats, Floats | None]:
        """Return the arguments of `thermal.steady_lags`."""
        (unit, rating), (load, _, oil_load) = self.stage_constants(drive.stage), drive
        if "energised" in line.signals:
            # A load shows that the unit is on, whatever was last heard of its breaker.
            is_off = (line.signals["energised"] == 0) & ((load if oil_load is None else oil_load) < NO_LOAD_PU)
            unit = unit._replace(top_oil_rise_k=np.where(is_off, 0.0, unit.top_oil_rise_k))
        ambient = line.signal(AIR)
        ambient = np.where(np.isnan(ambient), self.settings.default_ambient_c, ambient)
        return unit, load / rating, ambient, None if oil_load is None else oil_load / rating

    def _thermal_paths(self, state: State, line: Timeline, drive: Drive) -> tuple[thermal.Course, thermal.Course]:
        """Return the model's course, and the same as rises over the air."""
        unit, load, ambient, oil_load = self.inputs(line, drive)
        start = None if state.lags is None else np.array(state.lags)
        path = thermal.course(unit, line.step_h, load, ambient, start, oil_load)
        return path, thermal.without_ambient(unit, path, line.step_h, ambient, state.rise_k if state.lags else None)

    def _inspect(
        self,
        state: State,
        line: Timeline,
        drive: Drive,
        load_channel: str,
        path: thermal.Course,
        rises: thermal.Course,
        believed: Heat,
        logbook: Logbook,
    ) -> tuple[Memory, Verdicts, list[tuple[int, frozenset[str]]]]:
        suspects = []
        memory, found, at = state.memory, [state.memory.verdict], np.empty(0, np.intp)
        if self.settings.cross_checks:
            looks = Looks.of(line, drive.load_pu, memory.last, state.held.time_us)
            if drive.oil_load_pu is not None:
                # The heat is judged by the whole unit's load, and stillness by the winding's own readings.
                looks.signals[LOAD] = drive.oil_load_pu
            so_far = Account(*memory.believed).run(line, believed.aged_h)
            inspection = Inspection(self.settings, self.plates, self._scalar_rate, memory, logbook)
            stages, gradient_k = self._stage_rows(drive.stage), path.lags[1] - path.lags[2]
            columns = rises.lags[0], gradient_k, path.top_oil_c, believed.unmeasured_c, so_far.aged_h, so_far.observed_h
            aged_h = observed_h = 0.0
            for look in looks.each(line, stages, *columns):
                channel = load_channel if look.load.last.time_us else ""
                found.append(inspection.look(look, look.aged_h - aged_h, look.observed_h - observed_h, channel))
                aged_h, observed_h = look.aged_h, look.observed_h
                if self.settings.thermostat:
                    suspects.append((look.time_us, suspected(inspection.docket.open.values())))
            memory, at = inspection.finish(), looks.at
            memory.last = looks.last()
            memory.believed = float(so_far.aged_h[-1]) - aged_h, float(so_far.observed_h[-1]) - observed_h
        edges = np.concatenate(([0], at, [len(line.times)]))
        verdicts = np.fromiter(chain.from_iterable(found), np.float64).reshape(len(found), -1)
        table = np.repeat(verdicts.T, edges[1:] - edges[:-1], axis=1)
        return memory, dict(zip(Verdict._fields, table, strict=True)), suspects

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
        report = results.report(self.settings, state, self._assumed, self.rate, self.forecast.past)
        report["forecast"] = self.forecast(state, report, AS_OBSERVED)
        return report

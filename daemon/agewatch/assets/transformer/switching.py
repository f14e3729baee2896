"""A thermostat along a timeline: the stage in force, with an instant added wherever it switches between readings."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from agewatch.assets.timeline import Timeline
from agewatch.assets.transformer.channels import FIBRE, OIL
from agewatch.assets.transformer.design import ThermostatSettings
from agewatch.assets.transformer.evidence import EVIDENCE, TOP_OIL
from agewatch.assets.transformer.state import State
from agewatch.assets.transformer.winding import Drive, Folded, WindingModel, suspected
from agewatch.physics import Floats, thermal
from agewatch.physics.thermostat import Lags, Step, Thermostat
from agewatch_drivers.readings import Times
from agewatch_drivers.times import HOUR_US


def thermostat_of(settings: ThermostatSettings) -> Thermostat:
    stages = [settings.stages[number] for number in settings.numbers[1:]]
    on_c, off_c = tuple(stage.on_c for stage in stages), tuple(stage.off_c for stage in stages)
    return Thermostat(on_c, off_c, settings.follows == "hot_spot")


def next_change_us(states: Sequence[State], folded: Sequence[Folded], line: Timeline) -> int:
    """Return the first reading's time at which other thermometers are suspected than at the start, or the last's."""
    read_us = line.times[line.at_reading]
    changes = [int(read_us[-1])]
    for state, one in zip(states, folded, strict=True):
        before = suspected(state.memory.doubts.open)
        at_readings = {int(read_us[read_us.searchsorted(time_us)]): channels for time_us, channels in one.suspects}
        changes += [time_us for time_us, channels in at_readings.items() if channels != before]
    return min(changes)


def switches(
    models: Sequence[WindingModel], states: Sequence[State], lines: Sequence[Timeline], drives: Sequence[Drive]
) -> tuple[Times, Floats]:
    """Return the timeline's instants with those of the switches, and the thermostat's stage from each on.

    The arguments have an item for each winding. Where a drive has a stage, that one cools in any case.
    """
    line, reported, settings = lines[0], drives[0].stage, models[0].settings
    assert settings.thermostat
    thermostat, numbers, count = thermostat_of(settings.thermostat), settings.thermostat.numbers, len(line.times)
    targets, taus = np.empty((2, count, len(numbers), len(models), 3))
    for level, number in enumerate(numbers):
        stage = np.where(np.isnan(reported), number, reported)
        for index, (model, drive) in enumerate(zip(models, drives, strict=True)):
            unit, load, ambient, oil_load = model.inputs(line, drive._replace(stage=stage))
            targets[:, level, index] = thermal.steady_lags(unit, load, ambient, oil_load).T
            taus[:, level, index] = thermal.time_constants_h(unit).T * HOUR_US
    offsets = np.zeros(count) if unit.ambient_lags else ambient
    suspects, unknown = [suspected(state.memory.doubts.open) for state in states], np.full(count, np.nan)
    oil = unknown if any(OIL in channels for channels in suspects) else line.signal(OIL)
    fibres = [
        unknown if FIBRE in channels else one.signal(FIBRE) for one, channels in zip(lines, suspects, strict=True)
    ]
    measured = reduce(np.fmax, fibres) if thermostat.by_hot_spot else oil

    asked = states[0].extras.stage if states[0].extras else None
    level = numbers.index(asked) if asked in numbers else 0
    lags: Lags | None = [state.lags for state in states if state.lags] or None
    columns = line.times, np.diff(line.times, append=line.times[-1]), offsets, measured, oil
    times, stages = [], []
    for index, (time_us, step_us, offset_k, read_c, oil_c) in enumerate(
        zip(*(c.tolist() for c in columns), strict=True)
    ):
        step = Step(step_us, targets[index].tolist(), taus[index].tolist(), [offset_k] * len(models), read_c, oil_c)
        *pieces, (_, level, lags) = thermostat.through(step, level, lags)
        times += [time_us + piece.tick for piece in pieces]
        stages += [numbers[piece.level] for piece in pieces]
    return np.array(times, np.int64), np.array(stages, np.float64)


def stakes_h(model: WindingModel, line: Timeline, drive: Drive, evidence: NDArray[Any]) -> Floats:
    """Return how much less and how much more a winding has aged by each instant, in the other stages that may be.

    Between a stage's thresholds, a measured top oil does not show whether it is on, and the gradient hangs on that.
    """
    oil_c, is_unsure = line.signal(OIL), (evidence == EVIDENCE[TOP_OIL]) & np.isnan(line.signal("cooling_stage"))
    if not (settings := model.settings.thermostat) or settings.follows != "top_oil" or not is_unsure.any():
        return np.zeros((2, len(line.times)))
    thermostat, numbers = thermostat_of(settings), np.array(settings.numbers, float)

    def rate(stage: Floats) -> Floats:
        _, h1, h2 = thermal.steady_lags(*model.inputs(line, drive._replace(stage=stage)))
        return model.rate(oil_c + h1 - h2)

    rates = np.array([rate(drive.stage), *(rate(numbers[level]) for level in thermostat.possible_levels(oil_c))])
    apart = np.where(is_unsure, [rates[0] - rates.min(axis=0), rates.max(axis=0) - rates[0]], 0)
    return np.cumsum(np.pad(apart[:, :-1] * line.step_h, ((0, 0), (1, 0))), axis=1)


def with_instants(line: Timeline, times: Times) -> Timeline:
    """Return the same signals on an axis that has more instants."""
    before = line.times.searchsorted(times, "right") - 1
    signals = {channel: signal[before] for channel, signal in line.signals.items()}
    at_reading = times.searchsorted(line.times[line.at_reading])
    return Timeline(times, np.diff(times) / HOUR_US, signals, line.readings, at_reading, line.held)

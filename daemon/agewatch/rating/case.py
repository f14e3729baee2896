"""From a transformer's state to the question that the equations answer, with what there is to say about it."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from agewatch.assets.transformer.assembly import Assembly
from agewatch.assets.transformer.channels import FIBRE, OIL
from agewatch.assets.transformer.load import oil_load
from agewatch.assets.transformer.model import State, Transformer
from agewatch.assets.transformer.moisture.ageing import Paper
from agewatch.assets.transformer.switching import thermostat_of
from agewatch.assets.transformer.taps import POSITION
from agewatch.assets.transformer.winding import WindingModel
from agewatch.physics import Floats, overload, thermal
from agewatch.physics.overload import Limits, Start
from agewatch.physics.thermostat import Thermostat
from agewatch.rating.settings import Terms
from agewatch.rating.varying import Plant

LIMITED_BY = ("current", "hot_spot", "top_oil")

_NOTED_EXCESS_K = 5.0
_AT_ONCE = 256
_LEAST_SHARED_PU = 0.02


class NoRatingError(Exception):
    """The message says why a transformer cannot be rated, and what would mend that."""


class _BubblingLimits(Limits):
    """Limits in which the hot spot's comes from the bubbling temperature."""


class Case(NamedTuple):
    limits: Limits
    constants: list[float]
    """Those of `thermal.Constants`, for loads in per unit of the main nameplate divided by `stage_pu`."""
    stage_pu: float
    lags: tuple[float, float, float]
    ambient_c: float
    """The ambient to come."""
    extra_k: tuple[float, float]
    """What is lastingly added to the top oil and to the gradient."""
    hot_spot_c: float
    top_oil_c: float
    """Both at the start. NaN where a curve stands in for the model and nothing measures it."""
    curve_pu: float | None
    """The rating at every duration, where a measured curve stands in for the model."""
    notes: list[str]

    def named(self, limit: str) -> str:
        """Return what `limited_by` calls one of `LIMITED_BY`."""
        return "bubbling" if limit == "hot_spot" and isinstance(self.limits, _BubblingLimits) else limit

    def exceeded(self) -> str | None:
        """Return the limit that is broken before the period starts."""
        if self.hot_spot_c > self.limits.hot_spot_c:
            return "hot_spot"
        return "top_oil" if self.top_oil_c > self.limits.top_oil_c else None


class VaryingCase(Case):
    """The case of a unit with three windings, load loss by tap or a thermostat. Its `plant` gives the temperatures."""

    plant: Plant

    def _replace(self, /, **changes: Any) -> "VaryingCase":
        case = VaryingCase(**self._asdict() | changes)
        case.plant = self.plant.warmer(case.ambient_c - self.ambient_c)
        return case


class Rating(NamedTuple):
    load_pu: float
    limited_by: str


def case_of(
    model: Transformer, state: State, terms: Terms, ambient_c: float | None = None, stage: int | None = None
) -> Case:
    """Start from the safer of the measurements and the model. The ambient and the stage stay, unless they are given."""
    model = model.at(state.held.time_us)
    if estimator := model.moisture:
        water, margin_k = estimator.level(state.paper or Paper()), estimator.settings.bubbling_margin_k
        limit_c = max(estimator.bubbling_c(water.pct) - margin_k, 1.0)
        if limit_c < terms.limits(model.settings).hot_spot_c:
            case = _case(model, state, terms.model_copy(update={"hot_spot_c": limit_c}), ambient_c, stage)
            note = (
                f"The hot spot's limit is {limit_c:.0f} °C, {margin_k:g} K below the bubbling temperature. That is an "
                f"estimate, for {water.pct:.1f} % of water in the paper ({water.source})."
            )
            return case._replace(limits=_BubblingLimits(*case.limits), notes=[*case.notes, note])
    return _case(model, state, terms, ambient_c, stage)


def _case(model: Transformer, state: State, terms: Terms, ambient_c: float | None, stage: int | None) -> Case:
    if model.assembly:
        return _varying_case(model.assembly, state, terms, ambient_c, stage)
    return _winding_case(model.winding, state, terms, ambient_c, stage)


def _winding_case(model: WindingModel, state: State, terms: Terms, ambient_c: float | None, stage: int | None) -> Case:
    settings, held, notes = model.settings, state.held, []
    if held.time_us is None:
        raise NoRatingError("It has no readings yet. Send or import its load.")
    if state.lags is None:
        raise NoRatingError("Its load is not known, and so neither is its thermal state. Send or import its load.")
    verdict, caution = state.memory.verdict, state.memory.caution
    if caution.is_blind:
        raise NoRatingError("Its load is in doubt, and no thermometer can be trusted. See to the sensor alarm.")
    present_c = held.value("ambient_c") if math.isnan(caution.air_c) else caution.air_c
    if math.isnan(present_c):
        present_c = settings.default_ambient_c
        if ambient_c is None:
            notes.append(f"No ambient is measured; {present_c:g} °C is assumed.")
    unit, stage_pu = model.stage_constants(np.array([held.value("cooling_stage") if stage is None else stage], float))
    constants = np.array(unit[:-1], float).ravel().tolist()
    constants[0] *= caution.rise_factor
    constants[1] *= caution.gradient_factor
    ambient_c = present_c if ambient_c is None else ambient_c
    limits = terms.limits(settings)
    measured_oil = math.nan if verdict.oil_aside and not caution.may_be_true else held.value("top_oil_c")
    measured_spot = math.nan if verdict.fibre_aside and not caution.may_be_true else held.value("hot_spot_c")

    _, h1, h2 = state.lags
    oil = state.top_oil_model_c if math.isnan(caution.air_c) else caution.air_c + state.rise_k
    # With no top oil to divide it by, a measured hot spot's difference is taken to lie in the slower lag.
    oil_k = measured_oil - oil if measured_oil == measured_oil else measured_spot - (oil + h1 - h2)
    is_measured = oil_k == oil_k
    if not is_measured:
        oil_k = max(verdict.shift_k, verdict.expected_k, 0.0)
    elif settings.cross_checks:
        # A sensor that fails nearly always reads low, so the start is never below what this unit usually does.
        oil_k = max(oil_k, verdict.expected_k if verdict.doubted else min(verdict.expected_k, 0.0))
    gradient_k = _difference(measured_spot, oil + oil_k + h1 - h2)
    if settings.cross_checks:
        gradient_k = max(gradient_k, 0.0, _difference(state.hot_spot_high_c, oil + oil_k + h1 - h2))
    keeps = terms.keep_excess or caution.excess_lasts or not is_measured
    # The rise factor already holds its share of the excess.
    lasting_k = max(oil_k - (caution.rise_factor - 1) * state.rise_k, 0.0) * keeps + caution.margin_k
    extra_k = lasting_k, max(_difference(measured_spot, oil + oil_k + h1 - h2), 0.0) * keeps
    if not unit.ambient_lags:
        oil += ambient_c - present_c
    if verdict.doubted and not is_measured:
        oil_k += caution.margin_k + (caution.rise_factor - 1) * state.rise_k * (not state.memory.baseline.is_known)
    gradient_k += (caution.gradient_factor - 1) * max(h1 - h2, 0.0) * math.isnan(measured_spot)
    lags = oil + oil_k, h1 + gradient_k - extra_k[1], h2
    hot_spot, top_oil, curve_pu = oil + oil_k + h1 + gradient_k - h2, lags[0], None
    if curve := settings.hot_spot_curve:
        hot_spot, top_oil, curve_pu = state.hot_spot_c, measured_oil, _along_curve(curve, limits)
        notes = ["The rating is read from hot_spot_curve, which knows no time, ambient or top oil."]
    else:
        if doubts := state.memory.doubts.lasting():
            named = ", ".join(dict.fromkeys(doubt.channel for doubt in doubts))
            notes.append(f"In doubt: {named}. The rating takes the safer explanation, with a margin.")
        elif (excess := max(oil_k, oil_k + gradient_k)) > _NOTED_EXCESS_K:
            fading = (
                "which the rating expects to fade until it has lasted an hour. If the cause lasts, as failed cooling "
                "does, the rating is too high: set keep_excess."
            )
            notes.append(
                f"The unit runs {excess:.0f} K above the model, {'and the rating keeps that.' if keeps else fading}"
            )
        if lost := [name for name in (OIL, FIBRE) if name in held.channels and math.isnan(held.value(name))]:
            risk = "" if is_measured else " It rests on the model, and is too high if the unit has begun to run hotter."
            notes.append(f"The rating has no present value of {' or '.join(lost)}.{risk}")
        if assumed := settings.assumed():
            notes.append(f"Typical values stand in for {', '.join(assumed)}.")
    share = float(np.ravel(stage_pu)[0])
    case = Case(limits, constants, share, lags, ambient_c, extra_k, hot_spot, top_oil, curve_pu, notes)
    if case.exceeded():
        notes.insert(0, "A limit is exceeded already, so no load keeps it.")
    return case


def _varying_case(assembly: Assembly, state: State, terms: Terms, ambient_c: float | None, stage: int | None) -> Case:
    """The windings keep their present shares of the load, and the tap stays. A thermostat goes on switching."""
    settings, states, now = assembly.settings, assembly.states(state), assembly.inputs_now(state)
    stages, thermostat, level, notes = [stage], Thermostat((), (), False), 0, []
    if settings.thermostat and state.extras and stage is None:
        numbers, asked, read = settings.thermostat.numbers, state.extras.stage or 0, state.held.value("cooling_stage")
        if asked in numbers and (math.isnan(read) or read == asked):
            stages, thermostat, level = list(numbers), thermostat_of(settings.thermostat), numbers.index(asked)
            oil_c = math.nan if state.memory.verdict.oil_aside else state.held.value("top_oil_c")
            if math.isnan(read) and not thermostat.by_hot_spot and oil_c == oil_c:
                lowest, highest = (int(one[0]) for one in thermostat.possible_levels(np.array([oil_c])))
                if lowest < highest:
                    level = lowest
                    notes.append(f"The top oil does not show the cooling stage; it starts from {numbers[level]}.")
        else:
            notes.append("The cooling stage is not the one that the thermostat asks for, and is taken to stay.")
    cases = [
        [
            _winding_case(model, one, terms, ambient_c, number)
            for model, one in zip(assembly.models, states, strict=True)
        ]
        for number in stages
    ]
    shares = np.ones(1)
    if settings.windings:
        if state.load_pu < _LEAST_SHARED_PU:
            raise NoRatingError("Its hv winding has next to no load, so how the windings would share one is not known.")
        shares = np.array([one.load_pu for one in states]) / state.load_pu
        notes.append(f"The load is hv's. For each 1 pu of it, mv carries {shares[1]:.2f} and lv {shares[2]:.2f} pu.")
    notes += [
        "The tap position is not known; the one with the highest loss is assumed."
        if name == POSITION
        else f"The load of {name} is not measured, so its share is an estimate."
        for name, is_assumed in now.assumed.items()
        if is_assumed[0]
    ]
    oil_share = float(oil_load(settings, list(shares), np.array(state.held.value(POSITION))))
    starts = [_per_main_load(start_of(row), shares / row[0].stage_pu, oil_share / row[0].stage_pu) for row in cases]
    hottest = max(cases[level], key=lambda case: case.hot_spot_c)
    notes = [*dict.fromkeys(note for case in cases[level] for note in case.notes), *notes]
    found = VaryingCase(*hottest._replace(top_oil_c=max(case.top_oil_c for case in cases[level]), notes=notes))
    found.plant = Plant(starts, thermostat, level, float(shares.max()))
    return found


def _per_main_load(start: Start, shares: Floats, oil_share: float) -> Start:
    """Return the constants that give, at a load K, the gradients of `shares`·K and the losses of `oil_share`·K."""
    unit = start.unit
    ratio = np.multiply(unit.loss_ratio, oil_share**2)
    rise_k = np.multiply(unit.top_oil_rise_k, np.power((1 + ratio) / np.add(1, unit.loss_ratio), unit.oil_exponent))
    gradient_k = np.multiply(unit.hot_spot_gradient_k, np.power(shares, unit.winding_exponent))
    return start._replace(unit=unit._replace(top_oil_rise_k=rise_k, hot_spot_gradient_k=gradient_k, loss_ratio=ratio))


def through_the_day(case: Case, state: State, hours: float) -> Case:
    """Return a case with the highest ambient that the last day gives reason to expect within the period."""
    rise_k = state.memory.climate.rise_within_k(state.held.time_us or 0, hours)
    return case._replace(ambient_c=case.ambient_c + rise_k)


def start_of(cases: Sequence[Case]) -> Start:
    extra: Floats = np.array([case.extra_k for case in cases]).T
    return Start(
        thermal.Constants(*np.array([case.constants for case in cases]).T),
        np.array([case.lags for case in cases]).T,
        np.array([case.ambient_c for case in cases]) + extra[0],
        extra[1],
    )


def ratings(cases: Sequence[Case], hours: float) -> list[Rating]:
    """Rate many transformers at once. Loads are rounded down, so that the figure shown is one that may be carried."""
    found = []
    for first in range(0, len(cases), _AT_ONCE):
        part = cases[first : first + _AT_ONCE]
        limits, stage_pu = np.array([case.limits for case in part]).T, np.array([case.stage_pu for case in part])
        limits[0] /= stage_pu
        loads, binding = overload.highest_load(start_of(part), hours, limits)
        for case, load_pu, index in zip(part, (loads * stage_pu).tolist(), binding.tolist(), strict=True):
            if isinstance(case, VaryingCase):
                load_pu, index = case.plant.highest_load(hours, case.limits)
            elif case.curve_pu is not None:
                load_pu, index = case.curve_pu, case.curve_pu < case.limits.current_pu
            if exceeded := case.exceeded():
                found.append(Rating(0.0, case.named(exceeded)))
            else:
                found.append(Rating(math.floor(load_pu * 1e4 + 1e-6) / 1e4, case.named(LIMITED_BY[index])))
    return found


def _difference(measured: float, modelled: float) -> float:
    return 0.0 if math.isnan(measured) else measured - modelled


def _along_curve(curve: list[tuple[float, float]], limits: Limits) -> float:
    loads, temperatures = np.array(curve).T
    if temperatures[-1] < limits.hot_spot_c and loads[-1] < limits.current_pu:
        raise NoRatingError(
            f"Its hot_spot_curve ends at {loads[-1]:g} pu and {temperatures[-1]:g} °C, short of every limit. That load "
            "can be carried; to rate a higher one, extend the curve or give the nameplate's thermal values instead."
        )
    return min(float(np.interp(limits.hot_spot_c, temperatures, loads, left=0)), limits.current_pu)

"""What follows from a look: the verdict for the account and the alarms, and the caution for the ratings."""

import math

from agewatch.assets.doubts import Docket
from agewatch.assets.transformer import checks
from agewatch.assets.transformer.channels import AIR, FIBRE, LOADS, OIL
from agewatch.assets.transformer.looks import NO_LOAD_PU
from agewatch.assets.transformer.memory import Caution, Memory, Verdict
from agewatch.assets.transformer.scene import PLATE_ERROR, Scene
from agewatch.physics.temperature import to_celsius
from agewatch_drivers.times import HOUR_US

HOT_DAY_C = 40.0
"""The air that is assumed where it matters and nothing tells it."""

# A high reading that outlasts this is no glitch, and may be an internal fault.
_GLITCH_US = 3 * HOUR_US
# Under a doubt, these two together cover a winding that is 15 % warmer than its nameplate.
_GRADIENT_MARGIN, _MARGIN_K = 1.1, 3.0


def may_be_true(docket: Docket, memory: Memory, time_us: int) -> set[str]:
    """Return the thermometers that are set aside for a heat that nothing rules out."""
    found = set()
    for (channel, check), doubt in docket.open.items():
        was_converted = (channel, checks.FAHRENHEIT.name) in docket.open and memory.converted[channel]
        outlasts = check == checks.LEAP.name and time_us - doubt.since_us >= _GLITCH_US
        if not was_converted and (
            check == checks.FAHRENHEIT.name or (outlasts and doubt.values[1:] > doubt.values[:1])
        ):
            found.add(channel)
    return found


def verdict_of(scene: Scene, docket: Docket, memory: Memory) -> Verdict:
    look = scene.look
    air_c = math.nan
    if docket.open and docket.stands(AIR, checks.DEAD_AIR):
        air_c = scene.air_c
    elif memory.cold_since_us and look.time_us - memory.cold_since_us >= 2 * HOUR_US and scene.air_is_measured:
        air_c = look.air.value - look.rise_k
    model_c = look.model_c if air_c != air_c else air_c + look.rise_k
    habit = memory.baseline if scene.air_is_measured else memory.climate
    expected_k, allowed_k = 0.0, math.nan
    if habit.is_known:
        expected_k = _or_zero(scene.expected_oil_c - model_c)
        allowed_k = expected_k + max(4 * math.sqrt(habit.scatter) - 10, 0)
    if not docket.open:
        return Verdict(
            air_c=air_c,
            expected_k=expected_k,
            allowed_k=allowed_k,
            amended_h=docket.amended_h,
            low_h=docket.low_h,
            high_h=docket.high_h,
        )
    standing = [doubt for doubt in docket.open.values() if doubt.upheld]
    oil_aside = look.oil.value == look.oil.value and scene.oil_c != scene.oil_c
    fibre_aside = look.fibre.value == look.fibre.value and scene.fibre_c != scene.fibre_c
    lasting_k = scene.lasting_k if oil_aside or fibre_aside else 0.0
    shift_k = _or_zero(scene.stand_in_c - model_c) if oil_aside or fibre_aside else 0.0
    if docket.stands(OIL, checks.FAHRENHEIT):
        shift_k = _or_zero(to_celsius(look.oil.value) - model_c)
    elif docket.stands(FIBRE, checks.FAHRENHEIT):
        shift_k = _or_zero(to_celsius(look.fibre.value) - look.gradient_k - model_c)
    high_k = 0.0
    for doubt in standing:
        if not checks.BY_NAME[doubt.check].impossible or doubt.channel in scene.may_be_true:
            used_c, _, high_c = scene.explain(doubt.channel, doubt.check, doubt.values, memory.peak_pu)
            high_k = max(high_k, _or_zero(high_c - used_c))
    too_high = (OIL, checks.LEAP.name) in docket.open or docket.stands(OIL, checks.FAHRENHEIT)
    unit_in_question = any(check == checks.FAHRENHEIT.name for _, check in docket.open)
    verdict = Verdict(
        oil_aside=oil_aside,
        fibre_aside=fibre_aside,
        air_c=air_c,
        shift_k=shift_k,
        lasting_k=lasting_k,
        gradient_factor=scene.gradient_factor if fibre_aside else 1.0,
        expected_k=expected_k,
        allowed_k=allowed_k,
        high_k=high_k,
        oil_may_be_true=not too_high or OIL in scene.may_be_true,
        counts_as_peak=oil_aside or fibre_aside or not unit_in_question,
        amended_h=docket.amended_h,
        low_h=docket.low_h,
        high_h=docket.high_h,
        doubted=len(standing),
    )
    return Verdict._make(map(float, verdict))


def caution_of(scene: Scene, docket: Docket, memory: Memory, default_ambient_c: float) -> Caution:
    look = scene.look
    lasts = 0 < memory.warm_since_us <= look.time_us - HOUR_US
    rise_factor = max(1 + memory.baseline.slope, 1.0) if memory.baseline.is_known else 1.0
    standing = [key for key, doubt in docket.open.items() if doubt.upheld] if docket.open else []
    if not standing or all(check == checks.DRIFT_UP.name for _, check in standing):
        return Caution(rise_factor=rise_factor, excess_lasts=lasts)
    doubted = {channel for channel, _ in standing}
    thermometers = ((OIL, scene.oil_c), (FIBRE, scene.fibre_c))
    has_thermometer = any(value == value and channel not in doubted for channel, value in thermometers)
    air_c = math.nan
    if AIR in doubted:
        air_c = scene.air_c if has_thermometer else max(scene.air_c, HOT_DAY_C)
    if not memory.baseline.is_known:
        rise_factor = 1 + PLATE_ERROR
    # Where the air is not measured, tomorrow's is hard to foresee.
    margin_k = _MARGIN_K if scene.air_is_measured else 2 * _MARGIN_K
    if not (scene.air_is_measured or has_thermometer or AIR in doubted):
        margin_k = max(HOT_DAY_C - max(scene.air_c, default_ambient_c), margin_k)
    # Beside a dead CT, oil that has gone cold may be a probe that has fallen out.
    has_cooled_unseen = look.load.value < NO_LOAD_PU and scene.oil_c < scene.expected_oil_c + _MARGIN_K + 2
    return Caution(
        air_c=air_c,
        rise_factor=rise_factor,
        gradient_factor=max(scene.gradient_factor, _GRADIENT_MARGIN),
        margin_k=margin_k,
        excess_lasts=True,
        is_blind=not doubted.isdisjoint(LOADS) and (not has_thermometer or has_cooled_unseen),
        may_be_true=bool(scene.may_be_true),
        load_is_frozen=any((channel, checks.STILL.name) in standing for channel in LOADS),
    )


def _or_zero(number: float) -> float:
    return number if number == number else 0.0

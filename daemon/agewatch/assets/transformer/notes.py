"""Sentences on how far a transformer's figures can be trusted."""

import math

from agewatch.assets.transformer.evidence import CURVE, DEFAULT_AMBIENT, NONE, OIL_ALONE, TOP_OIL
from agewatch.assets.transformer.settings import TransformerSettings
from agewatch.assets.transformer.state import State

# The highest hot spot that the loading guide allows in any emergency.
EMERGENCY_C = 180.0
_MISFIT_K = 10.0


def notes(settings: TransformerSettings, assumed: list[str], state: State) -> list[str]:
    found = ["Only thermal ageing of the paper is counted; moisture, oxygen and faults are not."]
    if settings.moisture:
        found = ["Life used and life left count only thermal ageing. The DP with water and air is a separate estimate."]
    found += state.account.notes()
    # Rounded first, so that the order in which they were added up cannot tip the last digit.
    hours = [round(one, 6) for one in state.evidence_h]
    memory, noticeable_h = state.memory, 0.01 * state.account.observed_h
    if state.evidence in (NONE, OIL_ALONE) and state.held.time_us is not None:
        found.append("The hot spot is not known: it needs hot_spot_c, or the load (p_mw only with q_mvar).")
    if hours[OIL_ALONE] > noticeable_h:
        found.append(f"{hours[OIL_ALONE]:,.1f} h had top oil and no load, so their ageing is only a lower bound.")
    if hours[DEFAULT_AMBIENT] > noticeable_h:
        ambient = settings.default_ambient_c
        found.append(f"{hours[DEFAULT_AMBIENT]:,.1f} h were modelled with an assumed ambient of {ambient:g} °C.")
    if state.assumed_stage_h:
        found.append(f"For {round(state.assumed_stage_h, 6):,.1f} h no cooling stage was known; the main one stood in.")
    if assumed and any(hours[TOP_OIL:CURVE]):
        found.append(f"Typical values stand in for {', '.join(assumed)}; set them from the test report.")
    if memory.frozen_load_h:
        found.append(f"The load was frozen at one value for {memory.frozen_load_h:,.0f} hours in all.")
    compared_h, total, squares = memory.misfit
    if compared_h >= 48 and (rms_k := math.sqrt(squares / compared_h)) > _MISFIT_K:
        found.append(
            f"The nameplate's model does not fit this unit: the measured top oil is {total / compared_h:+.0f} K from "
            f"it on average, and {rms_k:.0f} K rms. Check the rating and the ambient, and try agewatch fit."
        )
    if state.peak_hot_spot_c > EMERGENCY_C:
        found.append(
            f"The hot spot reached {state.peak_hot_spot_c:.0f} °C, beyond any permitted emergency. "
            "Check the rating and the readings before trusting the age."
        )
    return found

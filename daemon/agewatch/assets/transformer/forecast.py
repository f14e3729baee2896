"""What a transformer's forecast goes by."""

from collections.abc import Callable
from functools import partial

import numpy as np

from agewatch.assets.forecast import Forecaster, standing
from agewatch.assets.model import Report, WhatIf
from agewatch.assets.past import Past
from agewatch.assets.rule import unsettled
from agewatch.assets.transformer.evidence import OIL_ALONE, along_curve
from agewatch.assets.transformer.load import oil_load
from agewatch.assets.transformer.settings import TransformerSettings
from agewatch.assets.transformer.state import State
from agewatch.physics import Floats, overload, thermal
from agewatch.physics.life_forecast import Law

MONTHS_KEPT = 60
_SEASON_K = 8.0


class PaperForecast:
    def __init__(self, settings: TransformerSettings, rate: Callable[[Floats], Floats]) -> None:
        self.past = Past(settings.commissioned, settings.given_aged_h())
        self._life_h = settings.normal_life_h
        # No result may depend on `size`, so these are the strictest limits.
        most_pu, most_c, _ = overload.LIMITS["normal", "large"]
        law = Law(rate, _SEASON_K, partial(_rise_k, settings), settings.default_ambient_c, (most_pu, most_c))
        self._forecaster = Forecaster({"paper": (law, self._life_h)})

    def __call__(self, state: State, report: Report, what_if: WhatIf) -> Report | None:
        doubts, initial_h = state.memory.doubts, report["initial_aged_h"]
        paper = None
        # Top oil alone gives only a lower bound of the ageing, from which any unit would seem to last for ever.
        if initial_h is not None and state.evidence_h[OIL_ALONE] <= 0.501 * state.account.observed_h:
            service_h, lasts = self.past.service_h(state.duty.first_us), bool(unsettled(report, lasting=True))
            doubts_h = doubts.low_h, doubts.high_h
            paper = standing(state.duty, state.account, self._life_h, initial_h, service_h, doubts_h, lasts)
        return self._forecaster({"paper": paper}, state.held.time_us, report["age_basis"], what_if)


def _rise_k(settings: TransformerSettings, load_pu: Floats) -> Floats:
    """Return the hot spot's steady rise over the air."""
    if settings.hot_spot_curve:
        return along_curve(settings.hot_spot_curve, load_pu) - settings.default_ambient_c
    # A load that matters to the life has every stage of a thermostat on.
    stage = settings.stages.get(settings.thermostat.numbers[-1]) if settings.thermostat else None
    load_pu = load_pu / settings.rating_pu(stage) if stage else load_pu
    oil_load_pu = None
    if settings.windings or settings.tap_losses:
        oil_load_pu = oil_load(settings, [load_pu] * (3 if settings.windings else 1), np.array(np.nan))
    oil, h1, h2 = thermal.steady_lags(settings.constants(stage), load_pu, np.zeros(1), oil_load_pu)
    rise_k: Floats = oil + h1 - h2
    return rise_k

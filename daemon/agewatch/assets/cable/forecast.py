"""What a cable's forecast goes by."""

from collections.abc import Mapping
from functools import partial

from agewatch.assets.account import Account
from agewatch.assets.cable.settings import CableSettings
from agewatch.assets.cable.state import State
from agewatch.assets.duty import Duty
from agewatch.assets.forecast import Forecaster, Standing, standing
from agewatch.assets.model import Report
from agewatch.assets.rule import unsettled
from agewatch.physics import HOURS_A_YEAR, Floats, arrhenius, cable
from agewatch.physics.life_forecast import Law

MONTHS_KEPT = 60
"""The layers share these equally, so that a second one adds nothing to the state."""
_SEASON_K = 5.0


def _rise_k(current: Floats) -> Floats:
    """Heat goes with the square of the current. Only ratios of currents are used, so the factor is arbitrary."""
    return 50 * current**2


def forecaster(settings: CableSettings, materials: Mapping[str, cable.Material]) -> Forecaster:
    parts = {}
    for name, (energy, reference_c, life_years) in materials.items():
        rate = partial(arrhenius.acceleration, reference_c=reference_c, energy_kj_mol=energy)
        parts[name] = Law(rate, _SEASON_K, _rise_k, settings.default_ambient_c), life_years * HOURS_A_YEAR
    return Forecaster(parts)


def standings(settings: CableSettings, state: State, report: Report) -> dict[str, Standing | None]:
    found, lasts = dict[str, Standing | None](), bool(unsettled(report, lasting=True))
    # The doubts are the thermometer's, so each layer takes the jacket's shares.
    aged_h = report["aged_h"]
    less, more = (abs(report[key] / aged_h - 1) if aged_h else 0.0 for key in ("aged_low_h", "aged_high_h"))
    for name, given in settings.layers().items():
        layer, account = report["layers"][name], state.accounts.get(name, Account())
        if (initial_h := layer["initial_aged_h"]) is not None:
            service_h = initial_h / layer["mean_rate"] if initial_h and given.initial_aged_h is None else 0.0
            duty, life_h = state.duties.get(name, Duty()), layer["life_years"] * HOURS_A_YEAR
            doubts_h = less * account.aged_h, more * account.aged_h
            found[name] = standing(duty, account, life_h, initial_h, service_h, doubts_h, lasts)
    return found

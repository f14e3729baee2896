"""What a switch's forecast goes by: its seals, its insulation, and the lockout."""

import numpy as np

from agewatch.assets.forecast import earliest, plain
from agewatch.assets.model import Report
from agewatch.assets.outlook import QUANTILES
from agewatch.assets.years import years_between
from agewatch.physics.life_forecast import HORIZON_YEARS, Law

MONTHS_KEPT = 30
SEAL_SEASON_K = 7.0
_VOLTAGE_SEASON_PCT = 1.0
# The leak's uncertainty is two standard errors.
_TO_90_PCT = 1.645 / 2


def insulation_law(voltage_exponent: float) -> Law:
    """Return the law with 100·ln(voltage in per unit) in the place of a temperature."""
    return Law(lambda stress: np.exp(voltage_exponent * stress / 100), _VOLTAGE_SEASON_PCT, feels_ambient=False)


def with_lockout(parts: Report | None, report: Report, as_of: str) -> Report | None:
    """Return the sooner of the parts' forecast and the lockout, at each quantile."""
    years, leak = years_between(as_of, report["lockout_at"]), report["leak_pct_per_year"]
    spread = _TO_90_PCT * report["leak_uncertainty_pct_per_year"] / leak if years and leak else 0.0
    ends = [years / speed if speed > 0 else np.inf for speed in (1 + spread, 1, 1 - spread)]
    lockout = {name: round(end, 2) if end <= HORIZON_YEARS else None for name, end in zip(QUANTILES, ends, strict=True)}
    note = "The gas reaches the lockout first, if it leaks as it does now and is not refilled."
    found = plain("lockout", lockout, report["age_basis"], [note])
    if parts is None:
        return found
    soonest = earliest([parts["remaining_life_years"], lockout])
    if lockout["p50"] is None or soonest["p50"] != lockout["p50"]:
        found = parts
    both = {"parts": parts["parts"] | {"lockout": lockout}, "ambient_k": parts["ambient_k"]}
    return found | both | {"remaining_life_years": soonest}

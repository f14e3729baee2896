"""From an asset's wear to the failures a year that it adds to its component's own."""

import math
from datetime import timedelta
from enum import StrEnum
from typing import Any, NamedTuple

from agewatch.assets.model import Model, Report, Wear
from agewatch.network.settings import AssetWeibull, NetworkSettings
from agewatch.physics import HOURS_A_YEAR, weibull


class Basis(StrEnum):
    OBSERVED = "observed"
    PROVISIONAL = "provisional"
    """Too little time was observed to know the duty."""
    HEALTH = "health"
    """The rates are the health score's, and stand in place of the component's own."""
    NO_WEAR = "no_wear"
    COMPUTING = "computing"


class Ageing(NamedTuple):
    basis: Basis
    per_year: float = 0.0
    replaced_per_year: float = 0.0
    """What would be left of it with a new unit at the same duty."""
    capped: bool = False


def ageing(name: str, model: Model[Any, Any], report: Report, settings: NetworkSettings) -> Ageing:
    """Add up the hazards of an asset's parts, since the failure of any one is the asset's."""
    if report["readings"] is None:
        return Ageing(Basis.COMPUTING)
    if settings.rates_from == "health" and (health := report.get("health")):
        now, new = (health[key] * health["outage_share"] for key in ("failures_per_year", "failures_per_year_new"))
        return Ageing(Basis.HEALTH, _rounded(now), _rounded(new))
    if not (parts := model.wear(report)):
        return Ageing(Basis.NO_WEAR)
    own = settings.assets.get(name, AssetWeibull())
    needed_h = settings.duty_known_after / timedelta(hours=1)
    known = [min(part.observed_h / needed_h, 1.0) for part in parts]
    total = replaced = 0.0
    for part, part_known in zip(parts, known, strict=True):
        shape, share = part.weibull or (settings.weibull_shape, settings.failed_at_life_pct / 100)
        shape = own.weibull_shape or shape
        share = own.failed_at_life_pct / 100 if own.failed_at_life_pct else share
        year_h = _duty(part, part_known) * HOURS_A_YEAR
        per_year = float(weibull.hazard(part.used_h, shape, weibull.scale_for(part.life_h, shape, share))) * year_h
        total += per_year
        replaced += per_year * _share_of_new(part.used_h, year_h, shape)
    scale = min(settings.max_wear_per_year / total, 1.0) if total else 1.0
    basis = Basis.OBSERVED if min(known) == 1 else Basis.PROVISIONAL
    return Ageing(basis, _rounded(total * scale), _rounded(min(replaced, total) * scale), scale < 1)


def _duty(part: Wear, known: float) -> float:
    """Return aged hours an hour. What is missing of the first days counts as 1, so that minutes cannot decide it."""
    return 1.0 if part.rate is None else known * part.rate + (1 - known)


def _share_of_new(age: float, step: float, shape: float) -> float:
    """Return step^β / ((age + step)^β − age^β): a new part's wear failures during a step, over an old one's."""
    fresh = step / (age + step) if step else 1.0
    return 1.0 if fresh == 1 else math.pow(fresh, shape) / -math.expm1(shape * math.log1p(-fresh))


def _rounded(rate: float) -> float:
    """Keep four figures, so that not every reading has the network worked out and written again."""
    return float(f"{rate:.4g}")

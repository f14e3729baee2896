"""One transformer's rating in full, with what it would cost, as `agewatch rating --json` gives it."""

import math
from typing import Any

import numpy as np

from agewatch.assets.model import known
from agewatch.assets.transformer.model import Transformer
from agewatch.physics import overload, paper
from agewatch.rating.case import LIMITED_BY, Case, NoRatingError, VaryingCase, ratings, start_of


def rated(model: Transformer, case: Case, hours: float) -> dict[str, Any]:
    ((load_pu, limited_by),) = ratings([case], hours)
    return _carried(model, case, load_pu, hours) | {
        "limited_by": limited_by,
        "already_exceeded": case.exceeded() is not None,
        "limits": {key: known(limit) for key, limit in case.limits._asdict().items()},
        "start": {"hot_spot_c": known(case.hot_spot_c), "top_oil_c": known(case.top_oil_c)},
        "ambient_c": None if model.settings.hot_spot_curve else case.ambient_c,
    }


def at_load(model: Transformer, case: Case, load_pu: float, hours: float) -> dict[str, Any]:
    """Return how long a load can be carried, where None is for ever, and what it costs over `hours`."""
    if model.settings.hot_spot_curve:
        raise NoRatingError("Its hot_spot_curve knows no time, so there is no time to a limit. Leave out --load.")
    if isinstance(case, VaryingCase):
        heating, share = case.plant.hours_to_limits(load_pu, case.limits), case.plant.greatest_share
    else:
        heating, share = overload.hours_to_limits(start_of([case]), np.array([load_pu / case.stage_pu]), case.limits), 1
    times = [0.0 if load_pu * share > case.limits.current_pu else math.inf, *heating]
    return _carried(model, case, load_pu, hours) | {
        "time_to_limit_h": known(min(times)),
        "limited_by": case.named(LIMITED_BY[times.index(min(times))]) if min(times) < math.inf else None,
        "time_to_hot_spot_limit_h": known(heating[0]),
        "time_to_top_oil_limit_h": known(heating[1]),
    }


def _carried(model: Transformer, case: Case, load_pu: float, hours: float) -> dict[str, Any]:
    settings = model.settings
    if curve := settings.hot_spot_curve:
        hot_spot, top_oil = float(np.interp(load_pu, *np.array(curve).T)), math.nan
        aged_h = hours * float(model.rate(hot_spot))
    elif isinstance(case, VaryingCase):
        (hot_spot, top_oil), aged_h = (
            case.plant.peaks_c(load_pu, hours),
            case.plant.aged_hours(model.rate, load_pu, hours),
        )
    else:
        start, load = start_of([case]), np.array([load_pu / case.stage_pu])
        hot_spot, top_oil = (float(peak[0]) for peak in overload.peaks_c(start, load, hours))
        aged_h = float(overload.aged_hours(start, model.rate, load, np.array([hours]))[0])
    return {
        "load_pu": load_pu,
        "load_a": settings.rated_current_a and load_pu * settings.rated_current_a,
        "load_mva": settings.rated_mva and load_pu * settings.rated_mva,
        "peak_hot_spot_c": hot_spot,
        "peak_top_oil_c": known(top_oil),
        "aged_h": known(aged_h),
        "loss_of_life_pct": known(paper.loss_of_life_pct(aged_h, settings.normal_life_h)),
    }

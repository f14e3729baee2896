"""Checking the keys that points name, before there are readings."""

from typing import Any

from agewatch.alarms.live import LiveAlarms
from agewatch.alarms.settings import SILENT
from agewatch.ledger.replay import Progress, report
from agewatch.rating.live import PERIODS_H, LiveRatings
from agewatch.scada.results import ALARMS, COUNTS, RATINGS
from agewatch.scada.settings import Point
from agewatch.site.extensions import EXTENSIONS, all_extensions
from agewatch.site.model import Site
from agewatch_drivers.errors import suggest
from agewatch_drivers.settings import SettingError

_TIMES = ("since", "as_of")


def check_point(site: Site, point: Point, place: str) -> bool:
    """Raise SettingError for a key that can never be a number. Return whether it takes the whole site's status."""
    if point.asset is not None and point.asset not in site.assets:
        hint = suggest(point.asset, site.assets)
        raise SettingError(f"{place}.asset", f"names {point.asset}, which is not an asset. {hint}")
    if point.asset is None and point.max_age:
        raise SettingError(f"{place}.max_age", "counts from an asset's latest reading. Add asset, or remove it.")
    root, key = point.path[0], f"{place}.key"
    if root == ALARMS:
        _check_among(key, point, [ALARMS, *(f"{ALARMS}.{name}" for name in _alarm_names(site, point.asset))])
        return False
    # What an extension adds to the status goes by its name.
    added = [*COUNTS, *(all_extensions().keys() - EXTENSIONS.keys())]
    if point.asset is None and "network" in site.extensions:
        added.append("network")
    if root in added:
        return True
    if point.asset is None:
        raise SettingError(key, f"is {point.key}, which the site itself does not have. Add asset, or correct it.")
    ratings, model = site.extensions["rating"], site.assets[point.asset]
    assert isinstance(ratings, LiveRatings)
    blank = report(model, Progress(model.state_type(), era=max(len(model.eras) - 1, 0)))
    if root == RATINGS and point.asset in ratings.models:
        _check_among(key, point, [f"{RATINGS}.load_{period}_pu" for period in PERIODS_H])
    elif root not in blank:
        hint = suggest(root, [*blank, *added, ALARMS, *[RATINGS] * (point.asset in ratings.models)])
        raise SettingError(key, f"is {point.key}, which the status of {point.asset} does not have. {hint}")
    elif root in _TIMES or not _may_be_number(blank, point.path):
        raise SettingError(key, f"is {point.key}, which is not a number. See: agewatch status {point.asset} --json")
    return False


def _may_be_number(found: Any, path: list[str]) -> bool:
    """Judge by the status of an asset without readings, in which much is null or empty."""
    for part in path:
        if found is None or (isinstance(found, dict | list) and part not in found):
            return True
        found = found[part] if isinstance(found, dict) else ""
    return found is None or isinstance(found, int | float)


def _alarm_names(site: Site, asset: str | None) -> list[str]:
    alarms = site.extensions[ALARMS]
    assert isinstance(alarms, LiveAlarms)
    plans = [alarms.plans.of(name) for name in ([asset] if asset else site.assets)]
    names = {name for plan in plans for name in [*plan.rules, *[SILENT] * bool(plan.sensors)]}
    return sorted(names if asset else names | alarms.plans.own.keys())


def _check_among(key: str, point: Point, known: list[str]) -> None:
    if point.key not in known:
        owner = point.asset or "the site"
        raise SettingError(key, f"is {point.key}, which {owner} does not have. {suggest(point.key, known)}")

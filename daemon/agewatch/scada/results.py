"""Finding each point's value in the stored results. Only the assets that are mapped are read."""

import math
import re
import time
from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any

import msgspec
import structlog

from agewatch.alarms.live import LiveAlarms
from agewatch.assets.health import CURRENT_FOR_US
from agewatch.assets.model import Report
from agewatch.assets.rule import CLEARED, unsettled
from agewatch.ledger import faults
from agewatch.ledger.faults import Fault
from agewatch.ledger.replay import AnyModel, decode_progress
from agewatch.rating.live import LiveRatings
from agewatch.scada.board import Quality, Value
from agewatch.scada.sensors import Roster, Sensors
from agewatch.scada.settings import Point
from agewatch.site.model import Site
from agewatch.status import Status
from agewatch.store import alarms
from agewatch.store.database import Store
from agewatch.store.results import results_of
from agewatch_drivers.errors import suggest
from agewatch_drivers.times import length_us, now_us

log = structlog.get_logger()

ALARMS, RATINGS, HEALTH = "alarms", "ratings", "health"
COUNTS = ("quarantined", "quarantined_by_reason")

# Every live reading leaves the result behind for a moment. A longer time means that its history is being computed.
_BEHIND_S = 10.0
# The keys that sum up the past, which a doubt can weigh on after it has ended.
_ACCOUNT = re.compile(r"aged_|age_years|life|feqa|failure_probability|forecast")


@dataclass
class _Asset:
    head: bytes
    report: Report
    model: AnyModel
    parts: dict[str | None, Sensors]
    """By aspect, with the asset's own under None. Only those with readings are there."""
    current_at: float


class Results:
    def __init__(self, site: Site, points: Iterable[Point], of_whole_status: Collection[Point]) -> None:
        """`of_whole_status` are the points that an asset's own result does not have."""
        self._site = site
        self._points = set(points)
        self._of_whole_status = of_whole_status
        self._names = {point.asset for point in self._points if point.asset}
        self._rated = {point.asset for point in self._points if point.path[0] == RATINGS}
        self._has_alarms = any(point.path[0] == ALARMS for point in self._points)
        self._assets: dict[str, _Asset] = {}
        self._not_found: set[Point] = set()
        self._roster = Roster(site)
        self._withheld: dict[Point, frozenset[str]] = {}

    def read(self, status: Status, present: list[Fault], store: Store) -> dict[Point, Value]:
        """Return every point's value. `present` are the daemon's faults."""
        with store.reading():
            self._follow(store)
            levels = _alarm_levels(store) if self._has_alarms else {}
        broken = {fault.asset for fault in present if fault.part in (faults.READINGS, faults.MODEL, faults.LOGBOOK)}
        unjudged = {fault.asset for fault in present if fault.part == ALARMS}
        values = {}
        for point in self._points:
            if point.path[0] != ALARMS:
                values[point] = Value() if broken & {None, point.asset} else self._figure(point, status)
            elif unjudged & {None, point.asset}:
                values[point] = Value()
            else:
                level = levels.get((point.asset, point.key), CLEARED)
                values[point] = self._alarm(point, level, point.asset in broken)
        return values

    def _follow(self, store: Store) -> None:
        found, to_rate, clock = {}, {}, time.monotonic()
        heard = None
        for result in results_of(store, self._names):
            name, model = result.asset, self._site.assets[result.asset]
            if result.fingerprint != model.fingerprint:
                continue
            asset = self._assets.get(name)
            if not asset or asset.head != result.head:
                progress, report = decode_progress(model, result.head), msgspec.json.decode(result.report)
                if report.get("hot_spot_c", 0) is None:
                    # Without the load this is only the oil's temperature, which can raise an alarm but rule none out.
                    report["hot_spot_high_c"] = None
                # A result that is behind when it is first seen may have been so for any length of time.
                current_at = clock if asset or result.dirty_from_us is None else -math.inf
                heard = set(alarms.sensors(store)) if heard is None else heard
                parts = _with_health(self._roster.call(name, progress, heard))
                asset = _Asset(bytes(result.head), report, model.at(progress.latest_us), parts, current_at)
                if name in self._rated:
                    to_rate[name] = progress.state
            elif result.dirty_from_us is None:
                asset.current_at = clock
            found[name] = asset
        if to_rate:
            ratings = self._site.extensions["rating"]
            assert isinstance(ratings, LiveRatings)
            for name, standing in ratings.rate(to_rate).items():
                found[name].report[RATINGS] = standing.entry
        self._assets = found

    def _figure(self, point: Point, status: Status) -> Value:
        if point.asset is None:
            return _of_site(point, self._number(status, point), status)
        asset = self._assets.get(point.asset)
        if not asset:
            return Value()
        report = status["assets"][point.asset] if point in self._of_whole_status else asset.report
        # An aspect is measured apart from the asset's own sensors, so their silence and doubts do not bear on it.
        aspect = point.path[0] if point.path[0] in asset.parts else None
        if (number := self._number(report, point)) is None or aspect not in asset.parts:
            return Value()
        doubts = unsettled(asset.report, lasting=not _ACCOUNT.search(point.key))
        is_doubted = (asset.report.get(HEALTH) or {}).get("doubted") if aspect == HEALTH else doubts and not aspect
        doubted = is_doubted and not point.despite_doubts
        return Value(number, Quality.DOUBTED if doubted else Quality.GOOD, self._until_us(point, asset, aspect))

    def _alarm(self, point: Point, level: int, broken: bool) -> Value:
        """A raised alarm stands until it is cleared. That none is raised is known only while its figure is."""
        if level or point.asset is None:
            return Value(level, Quality.GOOD)
        asset, owner = self._assets.get(point.asset), self._site.assets[point.asset].aspect_with_alarm(point.path[-1])
        aspect = owner.name if owner else None
        if broken or not asset or aspect not in asset.parts:
            return Value()
        watching = self._site.extensions[ALARMS]
        assert isinstance(watching, LiveAlarms)
        rule = watching.plans.of(point.asset).rules.get(point.path[-1])
        if rule and rule.value(asset.report) is None:
            return Value()
        return Value(level, Quality.GOOD, self._until_us(point, asset, aspect))

    def _until_us(self, point: Point, asset: _Asset, aspect: str | None) -> float:
        as_of_us, until_us, working, _ = asset.parts[aspect]
        # A clock that is behind the readings cannot tell how old they are.
        clock_is_behind = as_of_us > now_us() + length_us(self._site.daemon.max_future)
        if clock_is_behind or time.monotonic() - asset.current_at > _BEHIND_S:
            return 0
        # Where every sensor has stopped, nothing has been computed without them, and only the result's age counts.
        if working and not point.despite_silence and self._lacks_a_sensor(point, asset, aspect):
            return 0
        return as_of_us + length_us(point.max_age) if point.max_age else until_us

    def _lacks_a_sensor(self, point: Point, asset: _Asset, aspect: str | None) -> bool:
        """Return whether a value is computed without a sensor that it rested on. The log says which, once."""
        lost = asset.parts[aspect or HEALTH].lost
        if lost and not aspect:
            name = point.path[-1] if point.path[0] == ALARMS else point.path[0]
            trusted = () if unsettled(asset.report, lasting=True) else asset.parts[None].working
            lost = lost.intersection(() if name in ("readings", *COUNTS) else asset.model.sensors_behind(name, trusted))
        if lost and lost != self._withheld.get(point):
            hint = "Mend the sensor, or if it has been removed, name it in the silent alarm's ignore."
            log.warning("a served value lacks a sensor", asset=point.asset, key=point.key, lost=sorted(lost), hint=hint)
        self._withheld[point] = lost
        return bool(lost)

    def _number(self, found: Any, point: Point) -> float | None:
        """Follow a key through tables, and through lists by position. True and false are 1 and 0."""
        for part in point.path:
            if isinstance(found, list) and re.fullmatch(r"-?[0-9]{1,9}", part):
                found = found[int(part)] if -len(found) <= int(part) < len(found) else None
            elif isinstance(found, dict):
                # `check` cannot see into a table that only readings fill.
                if found and part not in found and point not in self._not_found:
                    self._not_found.add(point)
                    hint = suggest(part, map(str, found))
                    log.warning("a served key is not in the status", asset=point.asset, key=point.key, hint=hint)
                found = found.get(part)
            else:
                return None
        return float(found) if isinstance(found, int | float) and not math.isnan(found) else None


def _of_site(point: Point, number: float | None, status: Status) -> Value:
    """The network's figures are only as good as those of the assets that it ranks."""
    network = status.get("network", {}) if point.path[0] == "network" else {}
    if number is None or not network.get("up_to_date", True):
        return Value()
    doubted = not point.despite_doubts and any(entry["doubted"] for entry in network.get("ranking", ()))
    return Value(number, Quality.DOUBTED if doubted else Quality.GOOD)


def _with_health(parts: dict[str | None, Sensors]) -> dict[str | None, Sensors]:
    """The health score rests on all that is known of an asset, and grows with its age even where nothing is read."""
    if not parts:
        return parts
    times_us, ends_us, working, lost = zip(*parts.values(), strict=True)
    until_us = min(max(times_us) + CURRENT_FOR_US, *ends_us)
    return parts | {HEALTH: Sensors(max(times_us), until_us, frozenset().union(*working), frozenset().union(*lost))}


def _alarm_levels(store: Store) -> dict[tuple[str | None, str], int]:
    """Return the highest level by asset and key. The site's, under None, take in every asset's."""
    levels = defaultdict[tuple[str | None, str], int](int)
    for alarm in alarms.load(store).values():
        event = alarm.latest
        for asset in {event.asset, None} if event.level else ():
            for key in ALARMS, f"{ALARMS}.{event.name}":
                levels[asset, key] = max(levels[asset, key], event.level)
    return levels

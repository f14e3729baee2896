"""What a report says, whatever its format."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any, NamedTuple

import structlog

from agewatch.alarms import working
from agewatch.alarms.live import LiveAlarms
from agewatch.assets import showing
from agewatch.assets.health_views import spell_health
from agewatch.assets.model import health_score
from agewatch.assets.past import NEW_DESPITE_DATE
from agewatch.assets.rule import Rule
from agewatch.assets.settings import SignalSettings
from agewatch.ledger import history
from agewatch.ledger.faults import AssetFault, crashed
from agewatch.ledger.replay import AnyModel, head
from agewatch.physics.health import END_OF_LIFE
from agewatch.reporting import period
from agewatch.site.model import Site
from agewatch.status import Status, narrowed, stored_status
from agewatch.store import blocks
from agewatch.store.database import Store
from agewatch.store.entries import EVENT
from agewatch.web import fleet, past
from agewatch.web.condition import Caveat, Condition, conditions
from agewatch.web.wording import spell_moment, time_of
from agewatch_drivers.errors import InputError
from agewatch_drivers.times import DAY_US, HOUR_US, now_us

log = structlog.get_logger()

COLUMNS = 180
FINE_UP_TO = 8
"""For more assets than this, no history is folded again merely to draw it more finely."""
LEAST_COVERAGE_PCT = 90

Listed = dict[str, Any]
Span = tuple[int, int]

_UNPRINTABLE = re.compile("[\0-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


class Concern(NamedTuple):
    level: str
    when: str
    """Either "now" or "period"."""
    message: str


@dataclass
class Chapter:
    """One asset. `asset` is how it stands now, and the rest is of the period."""

    asset: Condition
    alarms: list[Listed]
    """Oldest first, beginning with those that were already active."""
    entries: list[Listed]
    doubts: list[Listed] = field(default_factory=list)
    past: history.History | None = None
    observed_h: float | None = None
    """None for an asset that is surveyed, not watched."""
    coverage_pct: float | None = None
    has_readings: bool = False
    ageing: list[period.Ageing] = field(default_factory=list)
    excursions: list[period.Excursion] = field(default_factory=list)
    extremes: Mapping[str, period.Extremes] = field(default_factory=dict)
    problem: str | None = None
    """Why the period could not be worked out."""

    @property
    def used(self) -> period.Ageing | None:
        """Return the ageing of the part that used most of its life, added up over the units that served."""
        totals = []
        for part in dict.fromkeys(one.part for one in self.ageing):
            units = [one for one in self.ageing if one.part == part]
            shares = [one.life_pct for one in units if one.life_pct is not None]
            totals.append(period.Ageing(part, None, sum(one.aged_h for one in units), sum(shares) if shares else None))
        return max(totals, key=lambda total: total.life_pct or 0, default=None)

    @property
    def level(self) -> str | None:
        """Return the worst level that an alarm had, or that a value reached."""
        levels = {one.level for one in self.excursions} | {one["level"] for one in self.alarms if "action" not in one}
        return next((level for level in ("critical", "warning") if level in levels), None)


class Contents(NamedTuple):
    site: Site
    status: Status
    span_us: Span
    made_us: int
    chapters: dict[str, Chapter]
    """By id, the most urgent first."""

    def members(self, total: fleet.Total) -> list[Chapter]:
        return [self.chapters[asset.id] for asset in total.assets]


def gather(
    store: Store, site: Site, since_us: int | None, until_us: int | None, names: Collection[str] | None
) -> Contents:
    with store.reading():
        status, made_us = stored_status(store, site), now_us()
        assets = [one for one in conditions(site, status, (), made_us).values() if names is None or one.id in names]
        span_us = _span(site, assets, since_us, until_us)
        alarms, entries = _by_asset(_alarms_in(store, span_us)), _by_asset(past.entries_of(store, None))
        chapters = {}
        for asset in assets:
            listed = [entry for entry in entries[asset.id] if past.falls_in(entry, span_us)]
            lines = _with_unrecorded(alarms[asset.id], asset, span_us)
            chapter = chapters[asset.id] = Chapter(asset, lines, listed, problem=asset.report["problem"])
            events_us = [time_of(one["since"]) for one in entries[asset.id] if one["kind"] == EVENT]
            try:
                if asset.has_charts:
                    showing.try_all(asset.model, asset.report)
                _add_period(store, site, chapter, span_us, events_us, fine=len(assets) <= FINE_UP_TO)
            except Exception as error:
                chapter.problem = explained(asset, error)
    return Contents(site, narrowed(status, chapters), span_us, made_us, chapters)


def explained(asset: Condition, error: Exception) -> str:
    """Return what a report says in place of an asset that fails, so that the others are still reported."""
    if isinstance(error, AssetFault):
        return str(error)
    log.error("an asset cannot be reported", asset=asset.id, exc_info=error)
    return crashed("report", asset.id, error).message


def _span(site: Site, assets: list[Condition], since_us: int | None, until_us: int | None) -> Span:
    units = [unit for one in assets for unit in (*one.report.get("previous_units", ()), one.report)]
    # One old sample would stretch the period over years in which nothing was watched, so samples come second.
    moments = [unit[end] for unit in units for end in ("since", "as_of") if unit[end]] or [one.as_of for one in assets]
    times_us = [time_of(moment) for moment in moments if moment] or [now_us() - 30 * DAY_US, now_us()]
    first_us, end_us = min(times_us), max(times_us) + 1
    if since_us is None:
        since_us = first_us if until_us is None or first_us < until_us else until_us - 30 * DAY_US
    if until_us is None:
        until_us = end_us if end_us > since_us else max(now_us(), since_us + DAY_US)
    if until_us <= since_us:
        since, until = (spell_moment(time_us, site.daemon.timezone) for time_us in (since_us, until_us))
        raise InputError(f"The period from {since} to {until} is empty. Give an end that is after its start.")
    return since_us, until_us


def _by_asset(found: Iterable[Listed]) -> defaultdict[str, list[Listed]]:
    lists = defaultdict(list)
    for item in found:
        lists[item["asset"]].append(item)
    return lists


def _alarms_in(store: Store, span_us: Span) -> list[Listed]:
    lines = working.history(store, None, span_us[1])[::-1]
    before = {line["id"]: line for line in lines if time_of(line["time"]) < span_us[0] and "action" not in line}
    standing = [line for line in before.values() if line["level"] != "cleared"]
    return standing + [line for line in lines if time_of(line["time"]) >= span_us[0]]


def _with_unrecorded(lines: list[Listed], asset: Condition, span_us: Span) -> list[Listed]:
    """Add the active alarms that began before the period's end. With no daemon, they are not in the history."""
    recorded = {line["id"] for line in lines}
    active = [one for one in asset.alarms if one["id"] not in recorded and time_of(one["since"]) < span_us[1]]
    return sorted([*lines, *(one | {"time": one["since"]} for one in active)], key=lambda line: time_of(line["time"]))


def _add_period(store: Store, site: Site, chapter: Chapter, span_us: Span, events_us: list[int], *, fine: bool) -> None:
    asset, (start_us, stop_us) = chapter.asset, span_us
    model, stored = asset.model, blocks.find_asset(store, asset.id)
    is_watched = isinstance(model.settings, SignalSettings)
    if is_watched and not chapter.problem:
        chapter.observed_h = chapter.coverage_pct = 0.0
    if not (stored and asset.has_charts and asset.report["as_of"]):
        return
    chapter.doubts = [
        doubt
        for unit in (*asset.report["previous_units"], asset.report)
        for doubt in unit["doubts"]
        if time_of(doubt["since"]) < stop_us and time_of(doubt["until"] or unit["as_of"]) >= start_us
    ]
    column_us = history.column_width_us(start_us, stop_us, COLUMNS)
    segments = history.period_segments(store, stored, model, span_us, column_us, fine=fine)
    within = period.inside(segments, span_us)
    chapter.has_readings = bool(len(within))
    chapter.excursions = period.excursions(model, within, rules_of(site, asset.id, stop_us - 1))
    chapter.extremes = period.extremes(model, within)
    if is_watched:
        state = head(store, stored, model).state if model.eras else None
        chapter.observed_h, chapter.ageing = period.life_used(asset, segments, span_us, events_us, state)
        chapter.coverage_pct = 100 * chapter.observed_h * HOUR_US / (stop_us - start_us)
    chapter.past = history.thinned(model, segments, start_us, stop_us, column_us)


def rules_of(site: Site, name: str, time_us: int) -> Iterable[Rule]:
    """Return an asset's alarms with the site's thresholds, or with the kind's own where alarms are turned off."""
    alarms = site.extensions.get("alarms")
    if isinstance(alarms, LiveAlarms) and alarms.settings.enabled:
        return alarms.plans.of(name, time_us).rules.values()
    return site.assets[name].at(time_us).alarm_rules()


def concerns(chapter: Chapter) -> list[Concern]:
    """Return why an asset needs attention, the worst first. A want of readings is counted apart, in `shortfalls`."""
    asset, life = chapter.asset, fleet.life_of(chapter.asset)
    found = [Concern(alarm["level"], "now", alarm["message"]) for alarm in asset.alarms]
    if chapter.problem and all(chapter.problem != concern.message for concern in found):
        found.append(Concern("critical", "now", chapter.problem))
    if asset.has_charts:
        said = {concern.message for concern in found}
        found += [Concern("warning", "now", sentence) for sentence in _oversights(asset) if sentence not in said]
    if life and life.p05 < fleet.SOON_YEARS:
        found.append(Concern("warning", "now", f"Its remaining life is {life.text}."))
    if health_score(asset.report) >= END_OF_LIFE:
        found.append(Concern("warning", "now", f"Its health score is {spell_health(asset.report['health'])}."))
    if asset.unsettled and all(alarm["name"] != "sensor" for alarm in asset.alarms):
        channels = ", ".join(dict.fromkeys(doubt["channel"] for doubt in asset.unsettled))
        found.append(Concern("doubted", "now", f"In doubt: {channels}."))
    found += [Concern(one.level, "period", spell_excursion(one)) for one in chapter.excursions]
    told = {one.name for one in chapter.excursions} | {alarm["name"] for alarm in asset.alarms}
    changes = [line for line in chapter.alarms if "action" not in line and line["level"] != "cleared"]
    worst = {line["name"]: line for line in sorted(changes, key=lambda line: line["level"] == "critical")}
    found += [Concern(line["level"], "period", line["message"]) for name, line in worst.items() if name not in told]
    return sorted(found, key=lambda concern: list(fleet.LEVELS).index(concern.level))


def _lapses(asset: Condition) -> list[Caveat]:
    return showing.lapses(asset.model, asset.report, now_us())


def _oversights(asset: Condition) -> Iterator[str]:
    """Yield what makes an asset look better than it is known to be."""
    yield from (lapse.sentence for lapse in _lapses(asset))
    if NEW_DESPITE_DATE in asset.report["notes"]:
        yield f"Its earlier service is not counted: {NEW_DESPITE_DATE}"


def spell_excursion(excursion: period.Excursion) -> str:
    name = excursion.name.replace("_", " ").capitalize()
    value = f"{excursion.value:,.1f} {excursion.unit}".rstrip()
    return f"{name} reached {value} ({excursion.level} at {excursion.limit:g})."


def shortfalls(contents: Contents) -> dict[str, list[Condition]]:
    """Return the assets of which too little is known, by what they lack."""
    found = defaultdict(list)
    for chapter in (chapter for chapter in contents.chapters.values() if not chapter.problem):
        if chapter.asset.has_figures and not chapter.asset.report["as_of"]:
            found["Only samples or counts, which give no ageing"].append(chapter.asset)
        elif not (chapter.has_readings or chapter.observed_h):
            found["No readings in the period"].append(chapter.asset)
        elif chapter.coverage_pct is not None and chapter.coverage_pct < LEAST_COVERAGE_PCT:
            found[f"Observed for less than {LEAST_COVERAGE_PCT} % of the period"].append(chapter.asset)
        if chapter.asset.has_figures and chapter.asset.caveat not in (None, *_lapses(chapter.asset)):
            found["No recent reading, so the state is that of the latest"].append(chapter.asset)
    return found


def settings_of(model: AnyModel) -> Iterator[tuple[int | None, dict[str, Any]]]:
    """Yield an asset's first settings, and then the time of each change with what it changed."""
    before: dict[str, Any] = {}
    for since_us, one in [(era.since_us, era.model) for era in model.eras] or [(0, model)]:
        # A starting age that was not given is estimated or not known, whatever its default.
        unset = type(one.settings).model_fields.keys() - one.settings.model_fields_set
        left_out = {key for key in unset if key.startswith("initial_")}
        now = {
            key: f"{value / timedelta(hours=1):g}h" if isinstance(value, timedelta) else value
            for key, value in flattened(one.settings.model_dump(exclude=left_out, exclude_none=True))
        }
        yield since_us or None, {key: now.get(key) for key in now | before if now.get(key) != before.get(key)}
        before = now


def flattened(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the values in nested tables, each with its dotted key."""
    if not isinstance(value, dict):
        yield key, value
        return
    for name, inner in value.items():
        yield from flattened(inner, f"{key}.{name}" if key else str(name))


def printable(text: str) -> str:
    """Replace control characters, and those that would turn the text after them around."""
    return _UNPRINTABLE.sub("\ufffd", text.replace("\r\n", "\n"))

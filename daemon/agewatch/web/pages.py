"""The views of the status page. Every link is relative, so that a proxy may serve them under any path."""

import calendar
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple
from urllib.parse import urlencode

import structlog

from agewatch.alarms import working
from agewatch.assets import showing
from agewatch.assets.display import Table
from agewatch.assets.model import Report
from agewatch.assets.overview import previous_units_table
from agewatch.ledger.faults import AssetFault, crashed
from agewatch.site.model import Site
from agewatch.status import Status, extension_tables, quarantine_entries
from agewatch.store.database import Store
from agewatch.web import charts, fleet, past, shelves, tables, uploads, wording
from agewatch.web.condition import Condition, conditions
from agewatch.web.forms import Form
from agewatch.web.templating import environment
from agewatch_drivers.errors import suggest
from agewatch_drivers.readings import Reason
from agewatch_drivers.times import DAY_US, now_us

log = structlog.get_logger()

ASSETS_A_PAGE = 24
ROWS_A_PAGE = 100
FINE_CARDS = 8
"""A site with more assets folds no long history to draw their cards."""

Context = dict[str, Any]
Assets = dict[str, Condition]


class Visit(NamedTuple):
    store: Store
    site: Site
    status: Status
    problems: list[str]
    """What keeps the daemon from its accounts."""
    failed: set[str]
    """The assets whose model raised an error."""
    query: Mapping[str, str]


class Page(NamedTuple):
    """One page of a long list."""

    number: int
    last: int
    part: slice


class _NotFoundError(Exception):
    pass


def link(view: str, **query: object) -> str:
    # Ids go in the query: as part of a path, browsers would resolve one such as "..".
    given = urlencode({key: value for key, value in query.items() if value})
    return f"./{view}?{given}" if given else f"./{view}"


_templates = environment(link)
_templates.globals |= {"periods": charts.PERIODS, "import_options": uploads.OPTIONS}


def render(view: str, visit: Visit, operator: str | None = None, form: Form | None = None) -> tuple[int, str]:
    """Return the HTTP status and the HTML of a view, or of a form in its place. `operator` names who is signed in.

    An asset that cannot be shown is left without figures.
    """
    try:
        return _render(view, visit, operator, form)
    except Exception:
        for name, report in visit.status["assets"].items():
            _blank_if_failing(visit, name, report)
        return _render(view, visit, operator, form)


def _blank_if_failing(visit: Visit, name: str, report: Report) -> None:
    asset = Condition(name, visit.site.assets[name], report, [], None)
    model, zone = asset.model, visit.site.daemon.timezone
    try:
        if asset.has_figures:
            for show in (model.urgency, model.wear, model.maps):
                show(report)
            showing.try_all(model, report)
            charts.sketch(visit.store, asset, zone)
            if visit.query.get("id") == name:
                _asset(visit, {name: asset})
    except AssetFault as failure:
        report["problem"] = str(failure)
    except Exception as error:
        log.exception("an asset cannot be shown", asset=name)
        report |= {"problem": crashed("page", name, error).message, "as_of": None, "up_to_date": False}
        report |= dict.fromkeys(aspect.name for aspect in model.aspects)


def _render(view: str, visit: Visit, operator: str | None, form: Form | None) -> tuple[int, str]:
    site, status, now = visit.site, visit.status, now_us()
    assets = conditions(site, status, visit.failed, now)
    # The alarms have their own view. Of the others' tables, those that rank or rate the assets matter most.
    extensions = {
        name: sorted(found, key=lambda table: tables.asset_column(table) is None)
        for name, found in extension_tables(site, status).items()
        if name != "alarms" and found
    }
    code, template = 200, view or "overview"
    try:
        if form:
            code, template = form.code, form.template
            context = {"fields": form.fields, "error": form.error, **(form.context or {})}
        elif view in extensions:
            template, context = "extension", _extension(visit, extensions[view])
        elif view in _VIEWS:
            context = _VIEWS[view](visit, assets)
        else:
            raise _NotFoundError("There is no such page.")
    except _NotFoundError as error:
        code, template, context = 404, "missing", {"message": str(error)}
    return code, _templates.get_template(f"{template}.html").render(
        context,
        view=view,
        operator=operator,
        can_operate=site.http.operator_password is not None,
        max_upload_mb=site.http.max_upload_mb,
        status=status,
        problems=visit.problems,
        assets=assets,
        alarms=status["alarms"],
        cleared_on_shelf=partial(shelves.cleared_on_shelf, visit.store, status),
        extensions=extensions,
        now=now,
        zone=site.daemon.timezone,
        moment=partial(wording.spell_moment, zone=site.daemon.timezone),
        typed=partial(wording.spell_for_input, zone=site.daemon.timezone),
        age=partial(wording.spell_age, now_us=now),
    )


def _overview(visit: Visit, assets: Assets) -> Context:
    choice = fleet.Choice.of(visit.query)
    chosen, zone = choice.applied_to(assets.values()), visit.site.daemon.timezone
    as_table = choice.show == "table"
    page = _page(visit, chosen, ROWS_A_PAGE if as_table else ASSETS_A_PAGE)
    sketch = partial(charts.sketch, visit.store, zone=zone, quick=len(assets) > FINE_CARDS)
    groups = Counter(map(fleet.group_of, assets.values()))
    return {
        "choice": choice,
        "matching": len(chosen),
        "rows": chosen[page.part] if as_table else [],
        "cards": [] if as_table else [(asset, sketch(asset)) for asset in chosen[page.part]],
        "page": page,
        "groups": groups,
        "totals": fleet.by_group(chosen) if groups.keys() - {fleet.NO_GROUP} else [],
        "total": fleet.Total("All", chosen),
        "kinds": Counter(report["kind"] for report in visit.status["assets"].values()),
        "levels": Counter(asset.level for asset in assets.values()),
    }


def _report(visit: Visit, assets: Assets) -> Context:
    """Offer the latest month that has readings."""
    last_us = max((wording.time_of(asset.as_of) for asset in assets.values() if asset.as_of), default=now_us())
    last = past.dates_of((last_us, last_us), visit.site.daemon.timezone).until
    month = past.Dates(last.replace(day=1), last.replace(day=calendar.monthrange(last.year, last.month)[1]))
    return {
        "dates": past.asked_dates(visit.query, month),
        "groups": Counter(group for group in map(fleet.group_of, assets.values()) if group != fleet.NO_GROUP),
        "name": visit.query.get("asset"),
        "group": visit.query.get("group"),
    }


def _asset(visit: Visit, assets: Assets) -> Context:
    name = visit.query.get("id", "")
    if name not in assets:
        raise _NotFoundError(f"This site has no asset {name}. {suggest(name, assets)}")
    asset = assets[name]
    if not asset.has_charts:
        return {"asset": asset, "dates": None}
    period = asked if (asked := visit.query.get("period")) in charts.PERIODS else charts.usual_period(asset)
    span_us, zone = charts.span_of(asset, period), visit.site.daemon.timezone
    dates, entries = None, past.entries_of(visit.store, name)
    if "since" in visit.query or "until" in visit.query:
        dates = past.asked_dates(visit.query, past.dates_of(span_us, zone))
        span_us = dates.span_us(zone)
    # A period ends at the latest reading, and what has been entered since then belongs with it.
    listed_us = span_us if dates else (span_us[0], max(span_us[1], now_us()))
    return {
        "asset": asset,
        "period": None if dates else period,
        "dates": dates,
        "shown_dates": dates or past.dates_of(span_us, zone),
        "entries": [entry for entry in entries if past.falls_in(entry, listed_us)],
        "all_entries": entries,
        "span": span_us,
        "plots": charts.plot_frames(asset, zone),
        "frames": charts.chart_frames(visit.store, asset, span_us, zone),
        "previous_units": previous_units_table(asset.model, asset.report),
    }


def _alarms(visit: Visit, _assets: Assets) -> Context:
    return {"page": _page(visit, visit.status["alarms"], ROWS_A_PAGE)}


def _history(visit: Visit, _assets: Assets) -> Context:
    name, zone = visit.query.get("asset") or None, visit.site.daemon.timezone
    dates = past.asked_dates(visit.query, past.dates_of((now_us() - 30 * DAY_US, now_us()), zone))
    span_us = dates.span_us(zone)
    events = working.history(visit.store, *span_us, name)
    entries = [entry for entry in past.entries_of(visit.store, name) if past.falls_in(entry, span_us)]
    page = _page(visit, max(events, entries, key=len), ROWS_A_PAGE)
    return {"name": name, "dates": dates, "events": events, "entries": entries, "page": page}


def _quarantine(visit: Visit, assets: Assets) -> Context:
    name = visit.query.get("asset") or None
    reason = next((reason for reason in Reason if reason == visit.query.get("reason")), None)
    return {
        "name": name,
        "reason": reason,
        "counts": (assets[name].report if name in assets else visit.status)["quarantined_by_reason"],
        "entries": quarantine_entries(visit.store, ROWS_A_PAGE, name, reason),
    }


def _extension(visit: Visit, found: list[Table]) -> Context:
    page = _page(visit, max((table.rows for table in found), key=len), ROWS_A_PAGE)
    return {"page": page, "shown": [table._replace(rows=rows) for table in found if (rows := table.rows[page.part])]}


def _page(visit: Visit, items: Sequence[object], size: int) -> Page:
    asked, last = visit.query.get("page", ""), max(-(-len(items) // size), 1)
    number = min(max(int(asked[:9]), 1), last) if asked.isdecimal() else 1
    return Page(number, last, slice((number - 1) * size, number * size))


_VIEWS = {
    "": _overview,
    "asset": _asset,
    "alarms": _alarms,
    "history": _history,
    "quarantine": _quarantine,
    "report": _report,
}

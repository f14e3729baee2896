"""`agewatch status`."""

from collections.abc import Iterator
from typing import Annotated

import typer

from agewatch.alarms.live import alarms_table
from agewatch.assets import showing
from agewatch.assets.display import Table, spell_second, spell_words
from agewatch.assets.overview import doubts_table, previous_units_table
from agewatch.assets.rule import unsettled
from agewatch.cli.options import DEFAULT_SITE, JsonOption, SiteOption
from agewatch.cli.printing import print_json, print_tables
from agewatch.site.groups import in_groups
from agewatch.site.loading import load_site
from agewatch.site.model import Site
from agewatch.status import Status, extension_tables, narrowed, open_settled, stored_status
from agewatch_drivers.errors import InputError
from agewatch_drivers.times import now_us

app = typer.Typer()

# Up to this many assets, the site's status shows each in full.
_IN_FULL = 4


@app.command()
def status(
    asset: Annotated[str | None, typer.Argument(metavar="[ASSET]", help="Show this asset alone, in full.")] = None,
    config: SiteOption = DEFAULT_SITE,
    as_json: JsonOption = False,
    group: Annotated[str | None, typer.Option(metavar="NAME", help="Show only the assets of this group.")] = None,
) -> None:
    """Show the current results, with or without a running daemon."""
    site = load_site(config)
    if asset is not None:
        site.asset(asset)
    members = None if group is None else in_groups(site, [group])
    if members and asset is not None and asset not in members:
        raise InputError(f"{asset} is not in the group {group}. Leave out one of the two.")
    with open_settled(site) as store:
        found = stored_status(store, site)
    if members:
        found = narrowed(found, members)
    if as_json:
        print_json(found if asset is None else found | {"assets": {asset: found["assets"][asset]}})
    elif asset is not None:
        alarms = alarms_table([alarm for alarm in found["alarms"] if alarm["asset"] == asset])
        figures, *others = asset_tables(site, found, asset)
        print_tables([figures, *([alarms] if alarms.rows else []), *others])
    else:
        in_full = found["assets"] if len(found["assets"]) <= _IN_FULL else ()
        print_tables([*site_tables(site, found), *(t for name in in_full for t in asset_tables(site, found, name))])


def site_tables(site: Site, status: Status) -> Iterator[Table]:
    rows = [["Daemon", "running" if status["daemon"]["running"] else "not running"]]
    rows += [[source["name"], _condition(source)] for source in status["sources"]]
    if status["store"] and not status["store"]["connected"]:
        rows.append(["Store", _condition(status["store"])])
    if (influx := status["influxdb"])["enabled"]:
        state = ["caught up" if influx["caught_up"] else "behind", influx.get("problem")]
        state.append(influx.get("refused_points") and f"{influx['refused_points']:,} points refused")
        rows.append(["InfluxDB", "; ".join(filter(None, state))])
        rows += [["", note] for note in influx.get("notes", [])]
    rows += [["Fault", fault["message"]] for fault in status["faults"]]
    rows.append(["Set aside", _set_aside(status)])
    yield Table(f"Site {status['site']}", [], rows)

    rows = []
    for name, report in status["assets"].items():
        figures, as_of = showing.figures(site.assets[name], report), showing.as_of(site.assets[name], report)
        summary = "; ".join(f"{figure.label}: {figure.text(value)}" for figure, value in figures if figure.headline)
        if not report["up_to_date"] and report["problem"]:
            summary = "cannot be computed any further; see the fault"
        elif not report["up_to_date"]:
            summary += "; STILL BEING COMPUTED"
        elif not as_of:
            summary = "no readings"
        else:
            summary += "".join(f"; {one.label.upper()}" for one in showing.lapses(site.assets[name], report, now_us()))
            if doubts := unsettled(report):
                summary += f"; IN DOUBT: {', '.join(dict.fromkeys(doubt['channel'] for doubt in doubts))}"
        rows.append([name, report["kind"], _second(as_of), summary])
    yield Table("Assets", ["Asset", "Kind", "As of", "Condition"], rows)
    for tables in extension_tables(site, status).values():
        yield from tables


def asset_tables(site: Site, status: Status, name: str, *, has_store: bool = True) -> Iterator[Table]:
    model, report = site.assets[name], status["assets"][name]
    rows = [
        *(["Fault", fault["message"]] for fault in status["faults"] if fault["asset"] == name),
        ["From", _second(report["since"])],
        ["As of", _second(showing.as_of(model, report))],
        ["Readings", "not known" if report["readings"] is None else f"{report['readings']:,}"],
        ["Set aside", _set_aside(report, has_store=has_store)],
    ]
    rows += [[figure.label, figure.text(value)] for figure, value in showing.figures(model, report)]
    rows += [list(lapse) for lapse in showing.lapses(model, report, now_us())]
    rows += [["Note", note] for note in report["notes"]]
    yield Table(" ".join(filter(None, (name, report["name"], f"({report['kind']})"))), [], rows)
    if report["readings"] is not None:
        found = [doubts_table(report), *showing.tables(model, report), previous_units_table(model, report)]
        yield from (table for table in found if table.rows)


def _second(moment: str | None) -> str:
    return f"{spell_second(moment)} UTC" if moment else "–"


def _condition(health: Status) -> str:
    if health["connected"]:
        return f"connected, but {health['problem']}" if health["problem"] else "connected"
    return f"down: {health['problem'] or 'connecting'}"


def _set_aside(status: Status, *, has_store: bool = True) -> str:
    reasons = ", ".join(f"{count:,} {spell_words(reason)}" for reason, count in status["quarantined_by_reason"].items())
    return reasons + "; see agewatch quarantine" * has_store if reasons else "nothing"

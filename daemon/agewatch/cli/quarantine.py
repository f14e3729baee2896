"""`agewatch quarantine`."""

import sys
from collections import Counter
from typing import Annotated

import typer

from agewatch.assets.display import Table
from agewatch.cli.options import DEFAULT_SITE, JsonOption, SiteOption
from agewatch.cli.printing import print_json, print_tables
from agewatch.ledger import filing
from agewatch.site.loading import load_site
from agewatch.status import open_settled, quarantine_entries, stored_status
from agewatch_drivers.readings import Reason

app = typer.Typer()


@app.command()
def quarantine(
    config: SiteOption = DEFAULT_SITE,
    asset: Annotated[str | None, typer.Option(metavar="ID", help="Only this asset's entries.")] = None,
    reason: Annotated[Reason | None, typer.Option(help="Only entries with this reason.")] = None,
    limit: Annotated[int, typer.Option(min=0, help="How many of the newest entries to list.")] = 100,
    readmit: Annotated[
        bool, typer.Option("--readmit", help="Store the 'future' readings, if it was this machine's clock that erred.")
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """List what was set aside, and why."""
    site = load_site(config)
    readmitted = 0
    if readmit:
        with open_settled(site) as store:
            readmitted = filing.readmit(store, site, future=True)
    with open_settled(site) as store, store.reading():
        status = stored_status(store, site)
        entries = quarantine_entries(store, limit, asset, reason)
        counts = status["assets"].get(asset, status)["quarantined_by_reason"]
        if asset is not None and asset not in site.assets:
            # Devices may send a name that the site lacks, and the status counts nothing under such a name.
            counts = Counter(entry["reason"] for entry in quarantine_entries(store, sys.maxsize, asset))
            if not counts:
                site.asset(asset)
    if as_json:
        print_json({"total": sum(counts.values()), "counts": counts, "readmitted": readmitted, "entries": entries})
        return
    if readmit:
        print(f"Readmitted {readmitted:,} readings.")
    if not counts and not entries:
        print("Nothing has been set aside.")
        return
    keys = ("time", "asset", "channel", "value", "reason", "detail", "payload")
    rows = [["" if entry[key] is None else str(entry[key]) for key in keys] for entry in entries]
    print_tables(
        [
            Table("Set aside", ["Reason", "Count"], [[name, f"{count:,}"] for name, count in counts.items()]),
            Table(f"The newest {len(rows)}", [key.capitalize() for key in keys], rows),
        ]
    )

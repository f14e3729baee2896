"""`agewatch report`."""

import re
from datetime import datetime, tzinfo
from pathlib import Path
from typing import Annotated

import typer

from agewatch.cli.options import DEFAULT_SITE, SiteOption, time_option
from agewatch.site.groups import in_groups
from agewatch.site.loading import load_site
from agewatch.status import open_settled
from agewatch_drivers.errors import InputError
from agewatch_drivers.times import to_us

app = typer.Typer()

_YEARS = range(1970, 2250)


@app.command()
def report(
    config: SiteOption = DEFAULT_SITE,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="An .html or .xlsx file.")] = Path(
        "report.html"
    ),
    since: Annotated[str | None, typer.Option(metavar="TIME", help="From this time; else the first reading.")] = None,
    until: Annotated[
        str | None, typer.Option(metavar="TIME", help="Up to, but not including, this time; else the latest reading.")
    ] = None,
    month: Annotated[str | None, typer.Option(metavar="YYYY-MM", help="That month, on the site's clock.")] = None,
    year: Annotated[str | None, typer.Option(metavar="YYYY", help="That year, on the site's clock.")] = None,
    asset: Annotated[list[str] | None, typer.Option(metavar="ID", help="Only this asset. Repeatable.")] = None,
    group: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Only this group. Repeatable.")] = None,
) -> None:
    """Write a report of a period: what needs attention, the ranked fleet, and each asset in full."""
    from agewatch.reporting import check_path, write_report

    check_path(output)
    site = load_site(config)
    since_us, until_us = _period(since, until, month, year, site.daemon.timezone)
    for name in asset or ():
        site.asset(name)
    names = {*(asset or ()), *in_groups(site, group or ())} or None
    with open_settled(site) as store:
        write_report(store, site, output, since_us, until_us, assets=names)
    print(f"Wrote {output}.")


def _period(
    since: str | None, until: str | None, month: str | None, year: str | None, zone: tzinfo
) -> tuple[int | None, int | None]:
    if (since is not None or until is not None) + (month is not None) + (year is not None) > 1:
        raise InputError("--month, --year and --since with --until each give the period. Use one of them.")
    if month is not None:
        found = re.fullmatch(r"(\d{4})-(0?[1-9]|1[0-2])", month)
        if not found or int(found[1]) not in _YEARS:
            raise InputError(f"--month {month}: is no month from {_YEARS[0]} to {_YEARS[-1]}. Write it as 2026-01.")
        return _months(int(found[1]), int(found[2]), 1, zone)
    if year is not None:
        if not re.fullmatch(r"\d{4}", year) or int(year) not in _YEARS:
            raise InputError(f"--year {year}: is no year from {_YEARS[0]} to {_YEARS[-1]}. Write it as 2026.")
        return _months(int(year), 1, 12, zone)
    return _edge_us("--since", since, zone), _edge_us("--until", until, zone)


def _edge_us(option: str, spelled: str | None, zone: tzinfo) -> int | None:
    if spelled and re.fullmatch(r"\d{4}", spelled):
        raise InputError(f"{option} {spelled}: would be read as seconds since 1970. Write a date, or use --year.")
    return None if spelled is None else time_option(option, spelled, zone)


def _months(year: int, month: int, count: int, zone: tzinfo) -> tuple[int, int]:
    more_years, last_month = divmod(month - 1 + count, 12)
    start, stop = datetime(year, month, 1, tzinfo=zone), datetime(year + more_years, last_month + 1, 1, tzinfo=zone)
    return to_us(start), to_us(stop)

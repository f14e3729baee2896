"""`agewatch compression-set`."""

from pathlib import Path
from typing import Annotated

import typer

from agewatch.assets.display import Table
from agewatch.cli.options import DEFAULT_SITE, ByOption, JsonOption, NoteOption, SiteOption, time_option, who
from agewatch.cli.printing import print_json, print_tables
from agewatch.importing import store_file
from agewatch.physics.switch_ageing import compression_set
from agewatch.site.loading import load_site
from agewatch.store.entries import IMPORT, Entry
from agewatch_drivers.errors import InputError
from agewatch_drivers.readings import Series
from agewatch_drivers.tables.layout import FileReadings, Options
from agewatch_drivers.times import now_us, to_iso

app = typer.Typer()

_CHANNEL = "compression_set_pct"
_THICKEST_MM = 1000


@app.command("compression-set")
def enter_compression_set(
    new_mm: Annotated[float, typer.Option(help="The seal's thickness when new, d1.")],
    compressed_mm: Annotated[float, typer.Option(help="Its thickness in its groove, d2.")],
    released_mm: Annotated[float, typer.Option(help="Its thickness once taken out and rested, d3.")],
    asset: Annotated[str | None, typer.Option(metavar="ID", help="Store the result as this switch's reading.")] = None,
    at: Annotated[str | None, typer.Option(metavar="TIME", help="When it was measured; now by default.")] = None,
    replace: Annotated[bool, typer.Option("--replace", help="Replace a stored value of that time.")] = False,
    by: ByOption = None,
    note: NoteOption = "",
    config: SiteOption = DEFAULT_SITE,
    as_json: JsonOption = False,
) -> None:
    """Give a seal's compression set from its three thicknesses, and store it for a switch."""
    if not 0 < compressed_mm < new_mm <= _THICKEST_MM:
        raise InputError(f"--compressed-mm must be above 0 and below --new-mm, which is at most {_THICKEST_MM:,}.")
    if not compressed_mm <= released_mm <= new_mm:
        raise InputError(
            f"--released-mm {released_mm:g}: must be from {compressed_mm:g} to {new_mm:g}, as compressed and as new. "
            "Check the three. A seal that has swollen or worn has no compression set to give."
        )
    if asset is None and (at or replace or by or note):
        raise InputError("--at, --replace, --by and --note are for a stored reading. Name the switch with --asset ID.")
    # Rounded, so that a set of exactly the limit is not stored as a hair below it.
    set_pct = round(100 * compression_set(new_mm, compressed_mm, released_mm), 6)
    rows, time, entry = [["Compression set", f"{set_pct:.1f} %"]], None, None
    if asset is not None:
        site = load_site(config)
        if _CHANNEL not in (model := site.asset(asset)).channels:
            raise InputError(f"{site.path}: {asset} is a {model.settings.kind} without seals. Name an SF6 switch.")
        time_us = time_option("--at", at, site.daemon.timezone) if at else now_us()
        reading = FileReadings({_CHANNEL: Series.of([time_us], [set_pct])}, [], 1, [])
        source = f"seal of {new_mm:g}, {compressed_mm:g} and {released_mm:g} mm"
        draft = Entry(IMPORT, asset, who(by), note, details={"file": source})
        entry = store_file(site, Path(source), reading, Options(asset), draft, replace=replace, dry_run=False)["entry"]
        time = to_iso(time_us)
        rows += [["Stored", f"for {asset} at {time}"], ["To take it back", f"agewatch logbook undo {entry}"]]
    if as_json:
        print_json({_CHANNEL: set_pct, "asset": asset, "time": time, "entry": entry})
    else:
        print_tables([Table("", [], rows)])

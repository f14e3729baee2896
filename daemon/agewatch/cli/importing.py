"""`agewatch import`."""

import contextlib
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
import typer

from agewatch.assets.display import spell_words
from agewatch.assets.screening import screen
from agewatch.cli.options import DEFAULT_SITE, JsonOption, SiteOption
from agewatch.cli.printing import print_json
from agewatch.ledger import filing
from agewatch.ledger.keeper import Ledger
from agewatch.ledger.replay import AnyModel
from agewatch.site.loading import load_site
from agewatch.store.blocks import Added, in_time_order
from agewatch.store.database import Store
from agewatch.store.lock import daemon_running
from agewatch_drivers.errors import InputError
from agewatch_drivers.readings import Reason
from agewatch_drivers.tables.layout import FileReadings, Options
from agewatch_drivers.tables.readings import read_readings
from agewatch_drivers.times import to_iso, zone_named

app = typer.Typer()

_LONG_FILE_BYTES = 2_000_000


@app.command("import")
def import_file(
    file: Annotated[Path, typer.Argument(help="The file of readings.")],
    asset: Annotated[str, typer.Option(metavar="ID", help="The asset that they belong to.")],
    config: SiteOption = DEFAULT_SITE,
    mappings: Annotated[
        list[str] | None, typer.Option("--map", metavar="CHANNEL=COLUMN", help="Read a channel from a column.")
    ] = None,
    time: Annotated[str | None, typer.Option(metavar="COLUMN", help="The column with the times.")] = None,
    timezone: Annotated[str | None, typer.Option(metavar="ZONE", help="For times without an offset.")] = None,
    date_order: Annotated[Literal["dmy", "mdy"] | None, typer.Option(help="For dates such as 03/04/2026.")] = None,
    unit: Annotated[str | None, typer.Option(help="The unit of the values, if the file does not say.")] = None,
    replace: Annotated[bool, typer.Option("--replace", help="Let the file's values replace stored ones.")] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Say what would happen, and store nothing.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Store a file's readings, with or without a running daemon."""
    site = load_site(config)
    model, folder = site.asset(asset), site.daemon.data_dir
    try:
        zone = zone_named(timezone) if timezone else None
    except ValueError as error:
        raise InputError(f"--timezone: {error}") from None
    columns = _columns(mappings or [], model)
    with _progress(file) as progress:
        options = Options(asset, columns, time, zone, site.daemon.timezone, date_order, unit, progress)
        found = read_readings(file, model.layout(), options)
    if not found.series:
        why = f" The first problem: {found.rejected[0].detail} ({found.rejected[0].payload})." if found.rejected else ""
        raise InputError(f"{file}: holds no readings.{why}")
    rejected = [msgspec.structs.replace(item, source=file.name) for item in found.rejected]
    with Store.if_present(folder) if dry_run else Store(folder) as store:
        # A running daemon folds what we add. Otherwise it falls to us, and what it left in the inbox came first.
        ledger = None if dry_run or daemon_running(folder) else Ledger(store, site)
        if ledger:
            ledger.settle()
        added = filing.file_series(
            store, site, asset, found.series, rejected, source=file.name, replace=replace, dry_run=dry_run
        )
        if ledger:
            ledger.settle()
    summary = _summary(found, added, model) | {"file": str(file), "asset": asset, "dry_run": dry_run}
    if as_json:
        print_json(summary)
    else:
        _print(summary)


def _columns(mappings: list[str], model: AnyModel) -> dict[str, str]:
    columns: dict[str, str] = {}
    for mapping in mappings:
        channel, _, column = (part.strip() for part in mapping.partition("="))
        if not column:
            raise InputError(f"--map {mapping}: write it as CHANNEL=COLUMN.")
        if channel not in model.channels and channel not in model.layout().keyed_columns:
            raise InputError(f"--map {mapping}: {channel} {model.why_not(channel)}")
        if columns.setdefault(channel, column) != column:
            raise InputError(f"--map {mapping}: {channel} is already read from {columns[channel]}. Keep one.")
    return columns


@contextlib.contextmanager
def _progress(file: Path) -> Iterator[Callable[[float], None] | None]:
    if not file.is_file() or file.stat().st_size < _LONG_FILE_BYTES:
        yield None
    elif sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task("Reading", total=1)
            yield lambda share: bar.update(task, completed=share)
    else:
        quarters = [0.75, 0.5, 0.25]

        def report(share: float) -> None:
            while quarters and share >= quarters[-1]:
                print(f"{file}: {quarters.pop():.0%} read", file=sys.stderr)

        yield report


def _summary(found: FileReadings, added: Added, model: AnyModel) -> dict[str, Any]:
    set_aside = Counter(item.reason.value for item in added.rejected if item.reason != Reason.REPLACED)
    ordered = {channel: in_time_order(series) for channel, series in found.series.items()}
    for item in screen(model, ordered, {})[1]:
        set_aside[item.reason.value] += len(item.series.times)
    return {
        "understood": found.understood,
        "rows": found.rows,
        "first": to_iso(min(int(series.times[0]) for series in ordered.values())),
        "last": to_iso(max(int(series.times[-1]) for series in ordered.values())),
        "stored": added.stored,
        "repeated": added.repeated,
        "replaced": sum(item.reason == Reason.REPLACED for item in added.rejected),
        "set_aside": set_aside.total(),
        "set_aside_by_reason": dict(set_aside),
    }


def _print(summary: dict[str, Any]) -> None:
    print(
        f"{summary['file']}: {summary['rows']:,} rows for {summary['asset']}, {summary['first']} to {summary['last']}"
    )
    for line in summary["understood"]:
        print(f"  {line}")
    counts = [f"{summary[key]:,} {spell_words(key)}" for key in ("stored", "repeated", "set_aside")]
    print(
        f"Readings: {', '.join(counts)}."
        + (f" {summary['replaced']:,} replaced others." if summary["replaced"] else "")
    )
    for reason, count in summary["set_aside_by_reason"].items():
        hint = "; pass --replace if the file is right" if reason == Reason.CONFLICT else ""
        print(f"  {count:,} {spell_words(reason)}{hint}")
    if summary["dry_run"]:
        print("This was a dry run: nothing was stored.")
    elif summary["set_aside"]:
        print(f"To list them: agewatch quarantine --asset {summary['asset']}")

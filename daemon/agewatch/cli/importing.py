"""`agewatch import`."""

import contextlib
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
import numpy as np
import typer

from agewatch.assets.display import spell_words
from agewatch.assets.screening import screen
from agewatch.cli.options import DEFAULT_SITE, JsonOption, SiteOption, time_option
from agewatch.cli.printing import print_json
from agewatch.ledger import filing
from agewatch.ledger.keeper import Ledger
from agewatch.ledger.replay import AnyModel
from agewatch.site.loading import load_site
from agewatch.site.model import Site
from agewatch.store.blocks import in_time_order
from agewatch.store.database import Store
from agewatch.store.lock import daemon_running
from agewatch_drivers.errors import InputError, suggest
from agewatch_drivers.readings import Reason, Values
from agewatch_drivers.recorder.files import read_dump
from agewatch_drivers.tables.delimited import SEPARATORS
from agewatch_drivers.tables.layout import DateOrder, FileReadings, Options
from agewatch_drivers.tables.readings import read_readings
from agewatch_drivers.times import to_iso, zone_named

app = typer.Typer()

_LONG_FILE_BYTES = 2_000_000
_CHANNELS_SHOWN = 12
_MARKS = {"point": ".", ".": ".", "comma": ",", ",": ","}
_HINTS = {
    Reason.CONFLICT: ": another value has that time. If it is a stored one and the file is right, pass --replace",
    Reason.OUT_OF_RANGE: ": check the sensor and the unit",
    Reason.FUTURE: ": check the logger's clock, the time zone and the order of day and month",
}
_UNCLEAR = "If the file leaves it unclear"


def _unclear(help_text: str, metavar: str | None = None) -> Any:
    return typer.Option(help=help_text, metavar=metavar, rich_help_panel=_UNCLEAR)


@app.command("import")
def import_file(
    file: Annotated[Path, typer.Argument(help="A CSV, TSV or xlsx file of readings, or a recorder dump.")],
    asset: Annotated[str, typer.Option(metavar="ID", help="The asset that they belong to.")],
    config: SiteOption = DEFAULT_SITE,
    mappings: Annotated[
        list[str] | None, typer.Option("--map", metavar="CHANNEL=COLUMN", help="Read a channel from a column.")
    ] = None,
    time: Annotated[str | None, _unclear("The column with the times.", "COLUMN")] = None,
    at: Annotated[str | None, _unclear("The time of all rows, in a file without times.", "TIME")] = None,
    timezone: Annotated[str | None, _unclear("For times without an offset.", "ZONE")] = None,
    date_order: Annotated[DateOrder | None, _unclear("For dates such as 03/04/2026.")] = None,
    repeated_hour: Annotated[Literal["first", "second"] | None, _unclear("At the end of daylight saving.")] = None,
    unit: Annotated[list[str] | None, _unclear("For the columns that it fits, or one.", "[CHANNEL=]UNIT")] = None,
    decimal: Annotated[str | None, _unclear("For numbers such as 1,234: point or comma.", "MARK")] = None,
    separator: Annotated[str | None, _unclear(f"{', '.join(SEPARATORS)}, or one character.", "SIGN")] = None,
    encoding: Annotated[str | None, _unclear("Such as utf-8, cp949 or cp1252.", "NAME")] = None,
    sheet: Annotated[str | None, _unclear("The sheet of a workbook.", "NAME")] = None,
    rows_of: Annotated[str | None, _unclear("What the file's asset column calls the asset.", "NAME")] = None,
    dump: Annotated[bool, typer.Option("--dump", help="The file lists only changes, and has no gaps.")] = False,
    replace: Annotated[bool, typer.Option("--replace", help="Let the file's values replace stored ones.")] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Say what would happen, and store nothing.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Store a file's readings, with or without a running daemon."""
    site = load_site(config)
    model = site.asset(asset)
    try:
        zone = zone_named(timezone) if timezone else None
    except ValueError as error:
        raise InputError(f"--timezone: {error}") from None
    layout, units = model.layout(), unit or []
    general = {item for item in units if "=" not in item}
    if len(general) > 1:
        raise InputError("--unit: only one can go without its channel. Write the others as CHANNEL=UNIT.")
    if at and time:
        raise InputError("--at: is for a file without times, and --time for one with them. Keep one.")
    if separator and separator not in SEPARATORS and (len(separator) > 1 or separator in '"\r\n'):
        raise InputError(f"--separator {separator}: is not one character. {suggest(separator, SEPARATORS)}")
    if decimal and decimal not in _MARKS:
        raise InputError(f"--decimal {decimal}: write point or comma.")
    with _progress(file) as progress:
        options = Options(
            asset,
            columns=_by_channel("--map", "COLUMN", mappings or [], model, layout.key_column),
            time_column=time,
            zone=zone,
            site_zone=site.daemon.timezone,
            date_order=date_order,
            unit=next(iter(general), None),
            progress=progress,
            units=_by_channel("--unit", "UNIT", [item for item in units if "=" in item], model),
            encoding=encoding,
            sheet=sheet,
            separator=separator and SEPARATORS.get(separator, separator),
            decimal=decimal and _MARKS[decimal],
            at_us=time_option("--at", at, zone or site.daemon.timezone) if at else None,
            repeated_hour=repeated_hour,
            rows_of=rows_of,
            dump=dump,
        )
        found = read_dump(file, layout, options) or read_readings(file, layout, options)
    if not found.series:
        why = f" The first problem: {found.rejected[0].detail} ({found.rejected[0].payload})." if found.rejected else ""
        raise InputError(f"{file}: holds no readings.{why}")
    summary = {"file": str(file), "asset": asset, "dry_run": dry_run, "understood": found.understood}
    summary |= _store(site, asset, found, file.name, replace=replace, dry_run=dry_run)
    if as_json:
        print_json(summary)
    else:
        _print(summary)


def _by_channel(option: str, what: str, pairs: list[str], model: AnyModel, key: str | None = None) -> dict[str, str]:
    names = {name.casefold(): name for name in (*model.channels, *model.layout().keyed_columns, key) if name}
    chosen: dict[str, str] = {}
    for pair in pairs:
        channel, _, text = (part.strip() for part in pair.partition("="))
        if not text:
            raise InputError(f"{option} {pair}: write it as CHANNEL={what}.")
        if channel.casefold() not in names:
            raise InputError(f"{option} {pair}: {channel} {model.why_not(channel)}")
        if (earlier := chosen.setdefault(names[channel.casefold()], text)) != text:
            raise InputError(f"{option} {pair}: {channel} already has {earlier}. Keep one.")
    return chosen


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


def _store(site: Site, asset: str, found: FileReadings, source: str, *, replace: bool, dry_run: bool) -> dict[str, Any]:
    """Store a file's readings, and count each as stored, repeated or set aside."""
    good, screened, _ = screen(site.asset(asset), {name: in_time_order(s) for name, s in found.series.items()}, {})
    # What screening holds back is stored too, so that a corrected limit brings it back. So are the marks of a lost
    # signal. Neither is a good reading, so they are filed apart from the count.
    others = [{item.channel: item.series} for item in screened]
    for name, series in good.items():
        if (marks := np.isnan(series.values)).any():
            good[name] = series.take(~marks)
            others.append({name: series.take(marks)})
    rejected = [msgspec.structs.replace(item, source=source) for item in found.rejected]
    folder = site.daemon.data_dir
    with Store.if_present(folder) if dry_run else Store(folder) as store:
        file = partial(filing.file_series, store, site, asset, source=source, replace=replace, dry_run=dry_run)
        # A running daemon folds what we add. Otherwise it falls to us, and what it left in the inbox came first.
        ledger = None if dry_run or daemon_running(folder) else Ledger(store, site)
        if ledger:
            ledger.settle()
        # Where the file has two values for one time, the good one is to stand.
        before = [item for part in others if replace for item in file(part, []).rejected]
        added = file(good, rejected)
        for part in () if replace else others:
            file(part, [])
        if ledger:
            ledger.settle()
    set_aside = Counter(item.reason for item in added.rejected) + found.unlisted
    replaced = set_aside.pop(Reason.REPLACED, 0) + sum(item.reason == Reason.REPLACED for item in before)
    for item in screened:
        set_aside[item.reason] += len(item.series.times)
    future_us = min((item.time_us or 0 for item in added.rejected if item.reason == Reason.FUTURE), default=2**62)
    timely = {name: s.take(slice(*s.times.searchsorted([filing.EARLIEST_US, future_us]))) for name, s in good.items()}
    timely = {name: series for name, series in timely.items() if len(series.times)}
    return {
        "rows": found.rows,
        "first": to_iso(min(int(series.times[0]) for series in timely.values())) if timely else None,
        "last": to_iso(max(int(series.times[-1]) for series in timely.values())) if timely else None,
        "channels": {name: _statistics(series.values) for name, series in timely.items()},
        "stored": added.stored,
        "repeated": added.repeated,
        "replaced": replaced,
        "set_aside": set_aside.total(),
        "set_aside_by_reason": {reason.value: count for reason, count in set_aside.items() if count},
    }


def _statistics(values: Values) -> dict[str, float]:
    return {"count": len(values), "min": float(values.min()), "mean": float(values.mean()), "max": float(values.max())}


def _print(summary: dict[str, Any]) -> None:
    span = f", {summary['first']} to {summary['last']}" if summary["first"] else ""
    lines = [f"{summary['file']}: {summary['rows']:,} rows for {summary['asset']}{span}"]
    lines += [f"  {line}" for line in summary["understood"]]
    if len(summary["channels"]) <= _CHANNELS_SHOWN:
        lines += [
            "  {} runs from {min:.5g} to {max:.5g}, with a mean of {mean:.5g}".format(name, **figures)
            for name, figures in summary["channels"].items()
        ]
    counts = ", ".join(f"{summary[key]:,} {spell_words(key)}" for key in ("stored", "repeated", "set_aside"))
    lines.append(f"Readings: {counts}." + (f" {summary['replaced']:,} replaced others." if summary["replaced"] else ""))
    for reason, count in summary["set_aside_by_reason"].items():
        lines.append(f"  {count:,} {spell_words(reason)}{_HINTS.get(reason, '')}")
    if summary["dry_run"]:
        lines.append("This was a dry run: nothing was stored.")
    elif summary["set_aside"]:
        lines.append(f"To list them: agewatch quarantine --asset {summary['asset']}")
    # The readings are stored by now, so a terminal that lacks a letter must not turn that into a failure.
    encoding = sys.stdout.encoding
    print("\n".join(lines).encode(encoding, "replace").decode(encoding))

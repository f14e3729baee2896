"""`agewatch import`."""

import contextlib
import hashlib
import sys
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from agewatch.assets.display import spell_words
from agewatch.cli.import_filing import HINTS, NothingToStoreError, refuse_mostly_unread, store_file
from agewatch.cli.options import DEFAULT_SITE, ByOption, JsonOption, NoteOption, SiteOption, time_option, who
from agewatch.cli.printing import print_json
from agewatch.ledger.replay import AnyModel
from agewatch.site.loading import load_site
from agewatch.store.entries import IMPORT, Entry
from agewatch_drivers.errors import InputError, suggest
from agewatch_drivers.readings import Reason
from agewatch_drivers.recorder.files import read_dump
from agewatch_drivers.tables.delimited import SEPARATORS
from agewatch_drivers.tables.layout import DateOrder, Options
from agewatch_drivers.tables.numbers import to_number
from agewatch_drivers.tables.readings import read_readings
from agewatch_drivers.times import SECOND_US, zone_named

app = typer.Typer()

_LONG_FILE_BYTES = 2_000_000
_CHANNELS_SHOWN = 12
_DOUBTS_SHOWN = 5
_MARKS = {"point": ".", ".": ".", "comma": ",", ",": ","}
_NOT_HOW_IT_IS_READ = ("file", "asset", "config", "dry_run", "as_json", "by", "note")
_UNCLEAR = "If the file leaves it unclear"


def _unclear(help_text: str, metavar: str | None = None, *names: str) -> Any:
    return typer.Option(*names, help=help_text, metavar=metavar, rich_help_panel=_UNCLEAR)


@app.command("import")
def import_file(
    file: Annotated[Path, typer.Argument(help="A table of readings (CSV, xlsx, xls, ods; gz, zip) or a dump.")],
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
    sheet: Annotated[str | None, _unclear("The sheet of a workbook, or the file in a zip.", "NAME")] = None,
    rows_of: Annotated[list[str] | None, _unclear("What the file's rows call the asset.", "[COLUMN=]NAME")] = None,
    dump: Annotated[bool, typer.Option("--dump", help="The file lists only changes, and has no gaps.")] = False,
    replace: Annotated[bool, typer.Option("--replace", help="Let the file's values replace stored ones.")] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Say what would happen, and store nothing.")] = False,
    as_json: JsonOption = False,
    time_of: Annotated[list[str] | None, _unclear("A channel's own column of times.", "CHANNEL=COLUMN")] = None,
    period: Annotated[float | None, _unclear("The length of a day's numbered periods.", "MINUTES")] = None,
    value: Annotated[str | None, _unclear("The column with the values, where rows name tags.", "COLUMN")] = None,
    quality: Annotated[list[str] | None, _unclear("The marks of bad values, or none.", "[CHANNEL=]COLUMN")] = None,
    good: Annotated[list[str] | None, _unclear("A quality code that means good.", "CODE")] = None,
    scale: Annotated[list[str] | None, _unclear("Multiplies numbers: 0.1 for tenths.", "[CHANNEL=]FACTOR")] = None,
    one_series: Annotated[bool, _unclear("Rows that look like several series are one.", None, "--one-series")] = False,
    by: ByOption = None,
    note: NoteOption = "",
    partial: Annotated[bool, _unclear("Store what can be read, though most rows cannot.", None, "--partial")] = False,
    lab: Annotated[bool, typer.Option("--lab", help="The columns are a laboratory's results for the oil.")] = False,
) -> None:
    """Store a file's readings, with or without a running daemon. The logbook can take them back."""
    given = {name: value for name, value in locals().items() if value and name not in _NOT_HOW_IT_IS_READ}
    site = load_site(config)
    model = site.asset(asset)
    try:
        zone = zone_named(timezone) if timezone else None
    except ValueError as error:
        raise InputError(f"--timezone: {error}") from None
    layout, units = model.layout(), unit or []
    if at and time:
        raise InputError("--at: is for a file without times, and --time for one with them. Keep one.")
    if separator and separator not in SEPARATORS and (len(separator) > 1 or separator in '"\r\n'):
        raise InputError(f"--separator {separator}: is not one character. {suggest(separator, SEPARATORS)}")
    if decimal and decimal not in _MARKS:
        raise InputError(f"--decimal {decimal}: write point or comma.")
    if period is not None and not 0.01 < period <= 24 * 60:
        raise InputError(f"--period {period:g}: write the minutes of one period, such as 30.")
    with _progress(file) as progress:
        options = Options(
            asset,
            columns=_by_channel("--map", "COLUMN", mappings or [], model, layout.key_column),
            time_column=time,
            zone=zone,
            site_zone=site.daemon.timezone,
            date_order=date_order,
            unit=_without_channel("--unit", "UNIT", units),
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
            times_of=_by_channel("--time-of", "COLUMN", time_of or [], model),
            period_us=round(period * 60) * SECOND_US if period else None,
            value_column=value,
            quality=quality or (),
            good=[code.strip() for codes in good or () for code in (codes, *codes.split(","))],
            scales=_scales(scale or [], model),
            one_series=one_series,
            lab=lab,
        )
        if (found := read_dump(file, layout, options)) and options.scales:
            raise InputError(f"--scale: is for tables, and {file} is a recorder dump. Leave it out.")
        if not found:
            found = read_readings(file, layout, options)
            if not partial:
                refuse_mostly_unread(file, found)
    summary: dict[str, Any] = {"file": str(file), "asset": asset, "dry_run": dry_run, "understood": found.understood}
    summary["not_read"] = found.unread
    with file.open("rb") as opened:
        details = {"file": file.name, "sha256": hashlib.file_digest(opened, "sha256").hexdigest(), "options": given}
    draft = Entry(IMPORT, asset, who(by), note, details=details)
    try:
        summary |= store_file(site, file, found, options, draft, replace=replace, dry_run=dry_run)
    except NothingToStoreError as error:
        if found.understood and not as_json:
            # How the file was understood often shows why.
            print(f"{file}:", *(f"  {line}" for line in (*found.understood, *_reason_lines(error.set_aside))), sep="\n")
        raise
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


def _without_channel(option: str, what: str, given: list[str]) -> str | None:
    if len(general := {item for item in given if "=" not in item}) > 1:
        raise InputError(f"{option}: only one can go without its channel. Write the others as CHANNEL={what}.")
    return next(iter(general), None)


def _scales(given: list[str], model: AnyModel) -> dict[str, float]:
    texts = _by_channel("--scale", "FACTOR", [item for item in given if "=" in item], model)
    if general := _without_channel("--scale", "FACTOR", given):
        texts[""] = general
    factors = {}
    for name, text in texts.items():
        if not (factor := to_number(text, None, thousands=False)) or not 1e-12 <= abs(factor) <= 1e12:
            raise InputError(f"--scale {text}: write a number other than 0, such as 0.1 for tenths.")
        factors[name] = factor
    return factors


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


def _print(summary: dict[str, Any]) -> None:
    span = f", {summary['first']} to {summary['last']}" if summary["first"] else ""
    lines = [f"{summary['file']}: {summary['rows']:,} rows for {summary['asset']}{span}"]
    lines += [f"  {line}" for line in (*summary["understood"], *_result_lines(summary))]
    counts = ", ".join(f"{summary[key]:,} {spell_words(key)}" for key in ("stored", "repeated", "set_aside"))
    lines.append(f"Readings: {counts}." + (f" {summary['replaced']:,} replaced others." if summary["replaced"] else ""))
    lines += [f"  {line}" for line in _reason_lines(summary["set_aside_by_reason"])]
    if summary["set_aside"] and not summary["dry_run"]:
        lines.append(f"To list them: agewatch quarantine --asset {summary['asset']}")
    if doubts := summary["doubts"]:
        lines.append(f"In doubt (agewatch status {summary['asset']} has more):")
        lines += [f"  From {doubt['since']}: {doubt['message']}" for doubt in doubts[-_DOUBTS_SHOWN:]]
    if summary["dry_run"]:
        lines.append("This was a dry run: nothing was stored.")
    else:
        lines.append(f"To take it back: agewatch logbook undo {summary['entry']}")
    print("\n".join(lines))


def _reason_lines(counts: Mapping[Reason, int]) -> list[str]:
    return [f"{count:,} {spell_words(reason)}{HINTS.get(reason, '')}" for reason, count in counts.items()]


def _result_lines(summary: dict[str, Any]) -> list[str]:
    """Say what the file's readings show of the asset."""
    if len(summary["channels"]) > _CHANNELS_SHOWN:
        return []
    return [
        "{} runs from {min:.5g} to {max:.5g}, with a mean of {mean:.5g}".format(name, **figures)
        for name, figures in summary["channels"].items()
    ]

"""`agewatch import`."""

import contextlib
import hashlib
import inspect
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import tzinfo
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from agewatch.assets.display import spell_words
from agewatch.cli import import_all
from agewatch.cli.options import DEFAULT_SITE, ByOption, JsonOption, NoteOption, SiteOption, time_option, who
from agewatch.cli.printing import print_json
from agewatch.importing import HINTS, NothingToStoreError, read_file, store_file
from agewatch.ledger.replay import AnyModel
from agewatch.site.loading import load_site
from agewatch.store.entries import IMPORT, Entry
from agewatch_drivers.errors import InputError, suggest
from agewatch_drivers.readings import Reason
from agewatch_drivers.tables.delimited import SEPARATORS
from agewatch_drivers.tables.layout import DateOrder, Options
from agewatch_drivers.tables.numbers import to_number
from agewatch_drivers.times import SECOND_US, zone_named

app = typer.Typer()

_LONG_FILE_BYTES = 2_000_000
_CHANNELS_SHOWN = 12
_DOUBTS_SHOWN = 5
_MARKS = {"point": ".", ".": ".", "comma": ",", ",": ","}
_NOT_HOW_IT_IS_READ = {
    "file",
    "asset",
    "config",
    "dry_run",
    "as_json",
    "by",
    "note",
    "replace",
    "every_asset",
    "asset_column",
}
_UNCLEAR = "If the file leaves it unclear"


def _unclear(help_text: str, metavar: str | None = None, *names: str) -> Any:
    return typer.Option(*names, help=help_text, metavar=metavar, rich_help_panel=_UNCLEAR)


@app.command("import")
def import_file(
    file: Annotated[Path, typer.Argument(help="A table of readings (CSV, xlsx, xls, ods; gz, zip) or a dump.")],
    asset: Annotated[str | None, typer.Option(metavar="ID", help="The asset that they belong to.")] = None,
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
    every_asset: Annotated[bool, typer.Option("--all", help="Store those of every asset that the file names.")] = False,
    asset_column: Annotated[str | None, _unclear("With --all, the column that names the assets.", "COLUMN")] = None,
) -> None:
    """Store a file's readings, with or without a running daemon. The logbook can take them back."""
    how = {name: value for name, value in locals().items() if name not in _NOT_HOW_IT_IS_READ}
    if (asset is not None) == every_asset:
        raise InputError("Pass either --asset ID, for a file of one asset, or --all, for a file that names its assets.")
    if asset_column and not every_asset:
        raise InputError("--asset-column: goes with --all. For one asset's rows, pass --rows-of.")
    site = load_site(config)
    given = {name: value for name, value in (how | {"replace": replace, "asset_column": asset_column}).items() if value}
    if asset is None:
        with progress_of(file) as progress:
            options = reading_options(how, "the site", list(site.assets.values()), site.daemon.timezone, progress)
            many = import_all.read_all(site, file, options, asset_column, partial=partial)
        draft = Entry(IMPORT, "", who(by), note, details=_details(file, given))
        outcome = import_all.store_all(site, file, many, options, draft, replacing=replace, dry_run=dry_run)
        if as_json:
            print_json(outcome)
        else:
            print(*import_all.summary_lines(outcome), sep="\n")
        return
    model = site.asset(asset)
    with progress_of(file) as progress:
        options = reading_options(how, asset, [model], site.daemon.timezone, progress)
        found = read_file(file, model.layout(), options, partial=partial)
    summary: dict[str, Any] = {"file": str(file), "asset": asset, "dry_run": dry_run}
    draft = Entry(IMPORT, asset, who(by), note, details=_details(file, given))
    try:
        summary |= store_file(site, file, found, options, draft, replace=replace, dry_run=dry_run)
    except NothingToStoreError as error:
        if found.understood and not as_json:
            # How the file was understood often shows why.
            print(f"{file}:", *(f"  {line}" for line in (*found.understood, *reason_lines(error.set_aside))), sep="\n")
        raise
    if as_json:
        print_json(summary)
    else:
        _print(summary)


HOW_IT_IS_READ = [name for name in inspect.signature(import_file).parameters if name not in _NOT_HOW_IT_IS_READ]


def _details(file: Path, options: dict[str, Any]) -> dict[str, Any]:
    with file.open("rb") as opened:
        return {"file": file.name, "sha256": hashlib.file_digest(opened, "sha256").hexdigest(), "options": options}


def reading_options(
    how: Mapping[str, Any],
    asset: str,
    models: Sequence[AnyModel],
    site_zone: tzinfo,
    progress: Callable[[float], None] | None,
) -> Options:
    """Check the options in `HOW_IT_IS_READ`. A channel that one of them names must be that of one of the models."""
    at, separator, decimal, period = how["at"], how["separator"], how["decimal"], how["period"]
    zone, units = _zone_option(how["timezone"]) if how["timezone"] else None, how["unit"] or []
    if at and how["time"]:
        raise InputError("--at: is for a file without times, and --time for one with them. Keep one.")
    if separator and separator not in SEPARATORS and (len(separator) > 1 or separator in '"\r\n'):
        raise InputError(f"--separator {separator}: is not one character. {suggest(separator, SEPARATORS)}")
    if decimal and decimal not in _MARKS:
        raise InputError(f"--decimal {decimal}: write point or comma.")
    if period is not None and not 0.01 < period <= 24 * 60:
        raise InputError(f"--period {period:g}: write the minutes of one period, such as 30.")
    return Options(
        asset,
        columns=_by_channel("--map", "COLUMN", how["mappings"] or [], models, with_key=True),
        time_column=how["time"],
        zone=zone,
        site_zone=site_zone,
        date_order=how["date_order"],
        unit=_without_channel("--unit", "UNIT", units),
        progress=progress,
        units=_by_channel("--unit", "UNIT", [item for item in units if "=" in item], models),
        encoding=how["encoding"],
        sheet=how["sheet"],
        separator=separator and SEPARATORS.get(separator, separator),
        decimal=decimal and _MARKS[decimal],
        at_us=time_option("--at", at, zone or site_zone) if at else None,
        repeated_hour=how["repeated_hour"],
        rows_of=how["rows_of"],
        dump=how["dump"],
        times_of=_by_channel("--time-of", "COLUMN", how["time_of"] or [], models),
        period_us=round(period * 60) * SECOND_US if period else None,
        value_column=how["value"],
        quality=how["quality"] or (),
        good=[code.strip() for codes in how["good"] or () for code in (codes, *codes.split(","))],
        scales=_scales(how["scale"] or [], models),
        one_series=how["one_series"],
        lab=how["lab"],
    )


def _zone_option(name: str) -> tzinfo:
    try:
        return zone_named(name)
    except ValueError as error:
        raise InputError(f"--timezone: {error}") from None


def _by_channel(
    option: str, what: str, pairs: list[str], models: Sequence[AnyModel], *, with_key: bool = False
) -> dict[str, str]:
    layouts = [model.layout() for model in models] if pairs else []
    names = {name.casefold(): name for layout in layouts for name in (*layout.channels, *layout.keyed_columns)}
    names |= {key.casefold(): key for layout in layouts if with_key and (key := layout.key_column)}
    chosen: dict[str, str] = {}
    for pair in pairs:
        channel, _, text = (part.strip() for part in pair.partition("="))
        if not text:
            raise InputError(f"{option} {pair}: write it as CHANNEL={what}.")
        if channel.casefold() not in names:
            raise InputError(f"{option} {pair}: {channel} {models[0].why_not(channel)}")
        if (earlier := chosen.setdefault(names[channel.casefold()], text)) != text:
            raise InputError(f"{option} {pair}: {channel} already has {earlier}. Keep one.")
    return chosen


def _without_channel(option: str, what: str, given: list[str]) -> str | None:
    if len(general := {item for item in given if "=" not in item}) > 1:
        raise InputError(f"{option}: only one can go without its channel. Write the others as CHANNEL={what}.")
    return next(iter(general), None)


def _scales(given: list[str], models: Sequence[AnyModel]) -> dict[str, float]:
    texts = _by_channel("--scale", "FACTOR", [item for item in given if "=" in item], models)
    if general := _without_channel("--scale", "FACTOR", given):
        texts[""] = general
    factors = {}
    for name, text in texts.items():
        if not (factor := to_number(text, None, thousands=False)) or not 1e-12 <= abs(factor) <= 1e12:
            raise InputError(f"--scale {text}: write a number other than 0, such as 0.1 for tenths.")
        factors[name] = factor
    return factors


@contextlib.contextmanager
def progress_of(file: Path) -> Iterator[Callable[[float], None] | None]:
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
    lines += [f"  {line}" for line in reason_lines(summary["set_aside_by_reason"])]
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


def reason_lines(counts: Mapping[Reason, int]) -> list[str]:
    return [f"{count:,} {spell_words(reason)}{HINTS.get(reason, '')}" for reason, count in counts.items()]


def _result_lines(summary: dict[str, Any]) -> list[str]:
    """Say what the file's readings show of the asset."""
    if len(summary["channels"]) > _CHANNELS_SHOWN:
        return []
    return [
        "{} runs from {min:.5g} to {max:.5g}, with a mean of {mean:.5g}".format(name, **figures)
        for name, figures in summary["channels"].items()
    ]

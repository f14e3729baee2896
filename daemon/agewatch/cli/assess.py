"""`agewatch assess`."""

import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from agewatch.assessing.assessment import Assessment, read_own_file, site_of_one
from agewatch.assessing.frames import UNNAMED
from agewatch.cli.importing import HOW_IT_IS_READ, import_file, progress_of, reading_options, reason_lines
from agewatch.cli.options import JsonOption
from agewatch.cli.printing import print_json, print_tables
from agewatch.cli.status import asset_tables
from agewatch.site.cells import as_toml
from agewatch.site.changes import merged, nested
from agewatch_drivers.errors import InputError

app = typer.Typer()

_TEXTS = ("name", "group")


def _with_reading_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command those options of `import` that say how a file is read, in place of its `**` parameter."""
    own = list(inspect.signature(command).parameters.values())[:-1]
    theirs = [inspect.signature(import_file).parameters[name] for name in HOW_IT_IS_READ]
    command.__signature__ = inspect.Signature([*own, *theirs])  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in (*own, *theirs)}
    return command


@app.command()
@_with_reading_options
def assess(
    file: Annotated[Path, typer.Argument(help="A table of readings (CSV, xlsx, xls, ods; gz, zip) or a dump.")],
    kind: Annotated[str, typer.Option("--kind", metavar="KIND", help="transformer, cable, stator or switchgear.")],
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="A setting, as in the site file.")
    ] = None,
    asset: Annotated[str, typer.Option(metavar="ID", help="Its id, which a file may name it by.")] = UNNAMED,
    as_json: JsonOption = False,
    report: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write a report: .html or .xlsx.")] = None,
    **how: Any,
) -> None:
    """Show an asset's results from one file, with no site file. Nothing is stored."""
    site = site_of_one(asset, _table(settings or []) | {"kind": kind}, "--set ")
    model = site.assets[asset]
    with progress_of(file) as progress:
        options = reading_options(how, asset, [model], site.daemon.timezone, progress)
        found = read_own_file(file, model, options, partial=how["partial"])
    result = Assessment(site, file, found, options)
    if report:
        result.report(report)
    read = [*result.read["understood"], *reason_lines(result.read["set_aside_by_reason"])]
    # How the file was read must be seen, but must not get into the JSON.
    lines = [f"{file}: {found.rows:,} rows", *(f"  {line}" for line in read)]
    print(*lines, sep="\n", file=sys.stderr if as_json else sys.stdout)
    if as_json:
        print_json(result.summary)
    else:
        print_tables(asset_tables(site, result.status, asset, has_store=False))
        if report:
            print(f"Wrote {report}.")


def _table(pairs: list[str]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for pair in pairs:
        key, _, text = (part.strip() for part in pair.partition("="))
        if not key or not text:
            raise InputError(f"--set {pair}: write it as KEY=VALUE, such as rated_mva=60.")
        if key == "kind":
            raise InputError(f"--set {pair}: the kind goes with --kind.")
        table = merged(table, nested(_keys(key), text if key in _TEXTS else as_toml(text)))
    return table


def _keys(dotted: str) -> list[str]:
    """Split a key at its dots. A channel's name may have a dot of its own, as in limits.bar7.top.max."""
    keys = dotted.split(".")
    return [keys[0], ".".join(keys[1:-1]), keys[-1]] if keys[0] == "limits" and len(keys) > 3 else keys

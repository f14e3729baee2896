"""`agewatch network`."""

from pathlib import Path
from typing import Annotated

import typer

from agewatch.cli.options import JsonOption
from agewatch.cli.printing import print_json, print_tables
from agewatch.network.components import (
    FULL_LOAD,
    LONGEST_SPELL_H,
    SHORTEST_SPELL_H,
    Isolation,
    Kind,
    LoadStep,
    Options,
    Transfer,
    checked_steps,
)
from agewatch.network.reading import read_network
from agewatch.network.report import change, comparison_tables, result_tables, results
from agewatch.network.study import Study
from agewatch.physics.outages import Weather
from agewatch_drivers.errors import InputError

app = typer.Typer()

MAX_LISTED = 200_000
_DEFAULT = Options()


def _spell(hours: float) -> float:
    if not SHORTEST_SPELL_H <= hours <= LONGEST_SPELL_H:
        raise typer.BadParameter(f"must be from {SHORTEST_SPELL_H:g} to {LONGEST_SPELL_H:,.0f} hours.")
    return hours


def _steps(spelled: str) -> tuple[LoadStep, ...]:
    try:
        pairs = [word.split(":") for word in spelled.replace(",", " ").split()]
        numbers = [(float(percent.removesuffix("%")), float(probability)) for percent, probability in pairs]
    except ValueError:
        raise InputError(f"--load-steps {spelled}: write PERCENT:PROBABILITY for each, as 100:0.3,60:0.7.") from None
    try:
        return checked_steps(numbers)
    except ValueError as error:
        raise InputError(f"--load-steps {spelled}: {error}.") from None


@app.command()
def network(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The network: a table with a row for each component.")],
    other: Annotated[Path | None, typer.Argument(metavar="[OTHER]", help="A second one to set beside it.")] = None,
    isolation: Annotated[
        Isolation, typer.Option(help="What a repair takes out: all up to the nearest switches, or each component.")
    ] = _DEFAULT.isolation,
    transfer: Annotated[
        Transfer, typer.Option(help="When loads are fed through open switches: if that beats the repair, or always.")
    ] = _DEFAULT.transfer,
    order: Annotated[int, typer.Option(min=1, max=3, help="The most outages that overlap.")] = _DEFAULT.order,
    cut_sets: Annotated[int, typer.Option(min=0, help="How many leading cut sets to list for each load.")] = 3,
    normal_weather_h: Annotated[
        float, typer.Option(callback=_spell, help="The mean length of a spell of normal weather.")
    ] = _DEFAULT.weather.normal_h,
    adverse_weather_h: Annotated[
        float, typer.Option(callback=_spell, help="The mean length of a spell of adverse weather.")
    ] = _DEFAULT.weather.adverse_h,
    as_json: JsonOption = False,
    steps: Annotated[
        list[str] | None,
        typer.Option("--load-steps", metavar="PCT:P,PCT:P", help="Percentages of load_kw, each with its probability."),
    ] = None,
) -> None:
    """Give the reliability indices of a network, or of two side by side."""
    options = Options(isolation, transfer, order, Weather(normal_weather_h, adverse_weather_h))
    levels = _steps(",".join(steps)) if steps else FULL_LOAD
    networks = [read_network(path) for path in (file, other) if path]
    loads = max(sum(component.kind is Kind.LOAD for component in one.components) for one in networks)
    if loads * cut_sets > MAX_LISTED:
        raise InputError(f"--cut-sets {cut_sets}: is too many for {loads:,} loads. Use up to {MAX_LISTED // loads:,}.")
    first, *rest = (results(Study(one, options, levels), cut_sets) for one in networks)
    if as_json:
        print_json(first | {"other": rest[0], "change": change(first, rest[0])} if rest else first)
    else:
        print_tables(comparison_tables(first, rest[0]) if rest else result_tables(first))

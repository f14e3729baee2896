"""`agewatch rating`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from agewatch.assets.display import Table, spell_second, spell_words
from agewatch.assets.transformer.model import MAX_LOAD_PU, Transformer
from agewatch.cli.options import DEFAULT_SITE, JsonOption, SiteOption, check_range
from agewatch.cli.printing import print_json, print_tables
from agewatch.ledger.replay import head
from agewatch.rating import answer
from agewatch.rating.case import NoRatingError, case_of, through_the_day
from agewatch.rating.live import spell_load
from agewatch.rating.settings import Loading, Terms
from agewatch.site.loading import load_site, parse
from agewatch.status import open_settled
from agewatch.store.blocks import find_asset
from agewatch_drivers.errors import InputError, suggest
from agewatch_drivers.settings import SettingError
from agewatch_drivers.times import HOUR_US, now_us, to_iso

app = typer.Typer()

_LONGEST_H = 8784
_SHORT_TIME_H = 0.5


@app.command()
def rating(
    asset: Annotated[str, typer.Argument(metavar="ASSET", help="A transformer.")],
    config: SiteOption = DEFAULT_SITE,
    hours: Annotated[float, typer.Option(metavar="H", help="How long the load is to be carried.")] = 2,
    load: Annotated[
        float | None, typer.Option(metavar="PU", help="Also give the time to a limit at this load.")
    ] = None,
    loading: Annotated[Loading | None, typer.Option(help="Whose limits apply; normal cyclic by default.")] = None,
    ambient: Annotated[float | None, typer.Option(metavar="°C", help="The ambient to come.")] = None,
    stage: Annotated[int | None, typer.Option(metavar="N", help="The cooling stage to come.")] = None,
    current_pu: Annotated[float | None, typer.Option(metavar="PU", help="Another limit for the current.")] = None,
    hot_spot_c: Annotated[float | None, typer.Option(metavar="°C", help="Another limit for the hot spot.")] = None,
    top_oil_c: Annotated[float | None, typer.Option(metavar="°C", help="Another limit for the top oil.")] = None,
    keep_excess: Annotated[
        bool, typer.Option("--keep-excess", help="Expect measured temperatures to stay above the model's.")
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Show the load that a transformer can carry from its latest reading on, and the life that it would cost."""
    site = load_site(config)
    if not isinstance(model := site.asset(asset), Transformer):
        raise InputError(f"{asset} is a {model.settings.kind}, and only transformers have a rating. Name one of those.")
    check_range("--hours", hours, 0.001, _LONGEST_H, "hours")
    check_range("--load", load, 0, MAX_LOAD_PU, "per unit, where 1 is the rated load")
    check_range("--ambient", ambient, -70, 70, "°C")
    stages = {*model.settings.stages, *(model.settings.thermostat.numbers if model.settings.thermostat else ())}
    if stage is not None and stage not in stages:
        hint = suggest(str(stage), map(str, sorted(stages)))
        raise InputError(f"--stage {stage}: is not one of the stages of {asset} in {config}. {hint}")
    given = {"loading": loading, "current_pu": current_pu, "hot_spot_c": hot_spot_c, "top_oil_c": top_oil_c}
    terms = site.extensions["rating"].settings.terms(asset).under(_terms(given | {"keep_excess": keep_excess or None}))
    with open_settled(site) as store, store.reading():
        state = head(store, find_asset(store, asset), model).state
    model = model.at(state.held.time_us)
    try:
        case = case_of(model, state, terms, ambient, stage)
        case = through_the_day(case, state, hours) if ambient is None else case
        at_load = None if load is None else answer.at_load(model, case, load, hours)
    except NoRatingError as error:
        raise InputError(f"{asset} cannot be rated. {error}") from None

    age_us, notes = now_us() - state.held.time_us, case.notes
    if stale := age_us >= model.settings.max_gap_us:
        notes.insert(0, f"The latest reading is {_duration(age_us / HOUR_US)} old. This is the rating then, not now.")
    if terms.loading == "short-emergency" and hours > _SHORT_TIME_H:
        notes.append("Short-time emergency limits are meant for half an hour at most.")
    found = {"asset": asset, "as_of": to_iso(state.held.time_us), "stale": stale, "hours": hours}
    found |= {"loading": terms.loading, "size": model.settings.size_class()}
    found |= answer.rated(model, case, hours) | {"at_load": at_load, "notes": notes}
    if as_json:
        print_json(found)
    else:
        print_tables(_tables(found))


def _terms(given: dict[str, Any]) -> Terms:
    try:
        return parse(Terms, {key: value for key, value in given.items() if value is not None}, "", Path())
    except SettingError as error:
        raise InputError(f"--{error.key.lstrip('.').replace('_', '-')}: {error}") from None


def _tables(found: dict[str, Any]) -> Iterator[Table]:
    period, start = _duration(found["hours"]), found["start"]
    limits = zip(("current", "hot spot", "top oil"), found["limits"].values(), ("pu", "°C", "°C"), strict=True)
    rows = [
        ["Load", _load(found)],
        ["Limited by", spell_words(found["limited_by"])],
        *_cost(found, period),
        ["Limits", ", ".join(f"{name} {limit:.4g} {unit}" for name, limit, unit in limits if limit)],
        ["Loading and size", f"{found['loading']}, {found['size']}"],
        ["From", f"{spell_second(found['as_of'])} UTC"],
        *_temperatures({"Hot spot then": start["hot_spot_c"], "Top oil then": start["top_oil_c"]}),
        *_temperatures({"Ambient": found["ambient_c"]}),
        *(["Note", note] for note in found["notes"]),
    ]
    yield Table(f"{found['asset']} for {period}", [], rows)
    if other := found["at_load"]:
        hours = other["time_to_limit_h"]
        reached = "never" if hours is None else f"{_duration(hours)} ({spell_words(other['limited_by'])})"
        yield Table(f"At {_load(other)}", [], [["Time to a limit", reached], *_cost(other, period)])


def _load(found: dict[str, Any]) -> str:
    others = [f"{found['load_mva']:,.4g} MVA"] if found["load_mva"] else []
    others += [f"{int(found['load_a'] + 1e-6):,} A"] if found["load_a"] else []
    return ", ".join([spell_load(found["load_pu"]), *others])


def _cost(found: dict[str, Any], period: str) -> list[list[str]]:
    rows = _temperatures({"Highest hot spot": found["peak_hot_spot_c"], "Highest top oil": found["peak_top_oil_c"]})
    if found["aged_h"] is not None:
        rows.append([f"Ageing in {period}", f"{found['aged_h']:,.2f} h, {found['loss_of_life_pct']:.4f} % of the life"])
    return rows


def _temperatures(labelled: dict[str, float | None]) -> list[list[str]]:
    return [[label, f"{value:.1f} °C"] for label, value in labelled.items() if value is not None]


def _duration(hours: float) -> str:
    return f"{hours * 60:.3g} min" if hours < 1 else f"{hours:.3g} h" if hours < 72 else f"{hours / 24:,.4g} days"

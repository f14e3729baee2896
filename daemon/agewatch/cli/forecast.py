"""`agewatch forecast`."""

import shlex
from collections.abc import Iterator
from typing import Annotated

import typer

from agewatch.assets import health_views, showing
from agewatch.assets.display import Table, spell_second
from agewatch.assets.model import Report, WhatIf
from agewatch.assets.outlook import FIGURE
from agewatch.assets.rule import unsettled
from agewatch.cli.options import DEFAULT_SITE, JsonOption, SiteOption, check_range
from agewatch.cli.printing import print_json, print_tables
from agewatch.ledger.replay import AssetFault, head, report
from agewatch.site.loading import load_site
from agewatch.status import open_settled
from agewatch.store.blocks import find_asset
from agewatch.store.database import StoreError
from agewatch_drivers.times import now_us

app = typer.Typer()

_NOTHING = "There is no forecast. It needs a day of readings that show ageing, or a part that is seen to be failing."


@app.command()
def forecast(
    asset: Annotated[str, typer.Argument(metavar="ASSET")],
    config: SiteOption = DEFAULT_SITE,
    load_growth_pct: Annotated[
        float | None, typer.Option(metavar="P", help="The load's growth, in % a year; by default its own trend.")
    ] = None,
    ambient_k: Annotated[float, typer.Option(metavar="K", help="How much warmer the surroundings will be.")] = 0,
    as_json: JsonOption = False,
) -> None:
    """Show an asset's remaining life from its latest reading on, with a 5 to 95 % range."""
    site = load_site(config)
    model = site.asset(asset)
    check_range("--load-growth-pct", load_growth_pct, -50, 50, "% a year")
    check_range("--ambient-k", ambient_k, -50, 50, "K, as a change from the ambient that was observed")
    with open_settled(site) as store, store.reading():
        try:
            progress = head(store, find_asset(store, asset), model)
        except AssetFault as fault:
            raise StoreError(str(fault)) from None
    status = report(model, progress)
    model = model.at(progress.as_of_us or 0)
    found = model.qualified(model.forecast(progress.state, status, WhatIf(load_growth_pct, ambient_k)), status)
    answer = {"asset": asset, "kind": model.settings.kind, "as_of": status["as_of"]}
    answer |= found or {"remaining_life_years": None, "notes": [_NOTHING]}
    lapses = [lapse.sentence for lapse in showing.lapses(model, status, now_us())]
    answer |= {"notes": [*lapses, *answer["notes"]], "unsettled_doubts": unsettled(status)}
    if as_json:
        print_json(answer)
    else:
        print_tables(_tables(answer, status.get("health")))


def _tables(answer: Report, health: Report | None) -> Iterator[Table]:
    rows = [[FIGURE.label, FIGURE.text(answer if answer["remaining_life_years"] else None)]]
    if health:
        # The forecast knows nothing of gas, oil or wear.
        rows.append([health_views.FIGURE.label, health_views.FIGURE.text(health)])
    if answer["as_of"]:
        rows.append(["From", f"{spell_second(answer['as_of'])} UTC"])
    if len(parts := answer.get("parts", {})) > 1:
        for part, years in parts.items():
            rows.append([part.capitalize(), FIGURE.text(answer | {"remaining_life_years": years, "governed_by": part})])
    yield Table(f"{answer['asset']} ({answer['kind']})", [], [*rows, *(["Note", note] for note in answer["notes"])])
    for doubt in answer["unsettled_doubts"]:
        span = ["--since", doubt["since"], *(["--until", doubt["until"]] if doubt["until"] else [])]
        confirm = shlex.join(["agewatch", "logbook", "confirm", answer["asset"], "--channel", doubt["channel"], *span])
        yield Table("An unsettled doubt", [], [["Why", doubt["message"]], ["If the readings were right", confirm]])

"""`agewatch fit`."""

import json
import math
import re
import textwrap
from collections.abc import Iterator
from datetime import UTC
from typing import Annotated, Any

import numpy as np
import typer

from agewatch.assets.model import Rows, known
from agewatch.assets.transformer import checks
from agewatch.assets.transformer.model import Transformer
from agewatch.cli.fit_history import Gathered, gather
from agewatch.cli.options import DEFAULT_SITE, JsonOption, SiteOption, time_option
from agewatch.cli.printing import print_json
from agewatch.ledger.replay import AssetFault, head, replay, report
from agewatch.physics import thermal, thermal_fit
from agewatch.physics.thermal_fit import KEYS, Fit, Reason
from agewatch.site.loading import load_site
from agewatch.status import open_settled
from agewatch.store.blocks import Asset, find_asset
from agewatch.store.database import Store, StoreError
from agewatch_drivers.errors import InputError
from agewatch_drivers.times import DAY_US, HOUR_US, parse_time, to_iso

app = typer.Typer()

_DECIMALS = 1, 0, 3
_POOR_FIT_K = 3
_FIRST_DAYS_US = 5 * DAY_US
_REASONS = {
    Reason.TOO_SHORT: "Too few readings. It takes a week or more of top oil with load, read every hour or so.",
    Reason.CONSTANT_LOAD: "The load is nearly constant, so the readings do not show how the oil answers it.",
    Reason.DAILY_LOAD: "The load only follows the day, as the air does. It takes ambient_c to tell the two apart.",
    Reason.NO_AMBIENT: "Without ambient_c, the exponent cannot be told apart from the rise.",
    Reason.UNCERTAIN: "The readings leave it too uncertain. A longer span or a wider range of load may tell.",
    Reason.IMPLAUSIBLE: "The best fit is a value that no transformer has. Check the rating, the units and the sensors.",
}


@app.command()
def fit(
    asset: Annotated[str, typer.Argument(metavar="ASSET", help="A transformer.")],
    config: SiteOption = DEFAULT_SITE,
    since: Annotated[str | None, typer.Option(metavar="TIME", help="From this time on.")] = None,
    until: Annotated[str | None, typer.Option(metavar="TIME", help="Up to, but not including, this time.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Estimate a transformer's oil rise, time constant and exponent from its readings, as site-file lines."""
    site = load_site(config)
    if not isinstance(model := site.asset(asset), Transformer):
        raise InputError(f"{asset} is a {model.settings.kind}, and only transformers can be fitted. Name one of those.")
    start_us = time_option("--since", since, site.daemon.timezone) if since else 0
    stop_us = time_option("--until", until, site.daemon.timezone) if until else None
    if stop_us is not None and stop_us <= start_us:
        raise InputError(f"--until {until}: leaves no time to fit. Give a time after --since.")
    last_us, notes = stop_us and stop_us - 1, []
    changed_us = max((era.since_us for era in model.eras if last_us is None or era.since_us <= last_us), default=0)
    if changed_us > start_us:
        start_us = changed_us
        notes.append(f"Only the time since the change of {to_iso(changed_us)} was fitted. Paste the lines into that.")
    with open_settled(site) as store, store.reading():
        stored = find_asset(store, asset)
        try:
            status = report(model, head(store, stored, model))
            doubts = [doubt for doubt in status["doubts"] if not _may_be_the_nameplate(doubt, status["since"])]
            rows = _rows(store, stored, model, start_us, stop_us)
            gathered = gather(model.at(last_us), rows, doubts, start_us, stop_us)
        except AssetFault as failure:
            raise StoreError(str(failure)) from None
    if len(doubts) < len(status["doubts"]):
        notes.append(
            "The heat has been at odds with the nameplate from the first days on. These values take the sensors to be "
            "right: check the probe, the CT ratio and the rating before you use them."
        )
    found = fitted(model.at(last_us), gathered)
    found = {"asset": asset, **found, "notes": notes + found["notes"]}
    if as_json:
        print_json(found)
    else:
        print(*_lines(found), sep="\n")


def _may_be_the_nameplate(doubt: dict[str, Any], first_reading: str) -> bool:
    """A unit that has always differed has no sound past to fit instead, and the fit is what would end the doubt."""
    began_after_us = parse_time(doubt["since"], UTC) - parse_time(first_reading, UTC)
    return doubt["check"] in (checks.TOO_COOL.name, checks.LOAD_LOW.name) and began_after_us < _FIRST_DAYS_US


def _rows(store: Store, asset: Asset | None, model: Transformer, start_us: int, stop_us: int | None) -> Iterator[Rows]:
    if asset is None:
        return
    # The stage in force may have been reported long before.
    for step in replay(store, asset, model, 0 if model.settings.stages else start_us):
        yield from step.rows
        if stop_us is not None and step.stop_us is not None and step.stop_us >= stop_us:
            return


def fitted(model: Transformer, gathered: Gathered) -> dict[str, Any]:
    """Return what `--json` prints. Its tables have the shape of the asset's table in the site file."""
    settings, history = model.settings, gathered.history
    *numbers, ambient_lags = zip(*map(settings.constants, [None, *settings.stages.values()]), strict=True)
    nameplate = thermal.Constants._make((*np.array(numbers, float), ambient_lags[0]))
    result = thermal_fit.fit(history, nameplate, gathered.with_ambient)

    tables: dict[str, dict[str, Any]] = {"settings": {}, "uncertainty": {}, "not_fitted": {}, "kept": {}}

    def put(name: str, stage: int | None, key: str, value: float | str) -> None:
        table = tables[name] if stage is None else tables[name].setdefault("stages", {}).setdefault(str(stage), {})
        table[key] = value

    for row, (key, decimals) in enumerate(zip(KEYS, _DECIMALS, strict=True)):
        # A stage takes what it leaves out from the main table, and so would change when that is pasted.
        pasted = settings.model_copy(update={key: result.values[row, 0]} if result.reasons[row, 0] is None else {})
        for column, stage in enumerate([None, *settings.stages]):
            value = float(result.values[row, column])
            if (reason := result.reasons[row, column]) is None:
                put("settings", stage, key, round(value, decimals))
                put("uncertainty", stage, key, math.ceil(result.uncertainty[row, column] * 10**decimals) / 10**decimals)
                continue
            put("not_fitted", stage, key, _REASONS[reason])
            if stage is not None and getattr(pasted.constants(settings.stages[stage]), key) != value:
                put("kept", stage, key, value)
    times = [to_iso(round(hours * 3600) * HOUR_US // 3600) for hours in (*history.hours[:1], *history.hours[-1:])]
    after_k = known(result.rms_after_k) if tables["settings"] else None
    return {
        "since": times[0] if times else None,
        "until": times[1] if times else None,
        "used_h": gathered.used_h,
        "doubted_h": gathered.doubted_h,
        "with_ambient": gathered.with_ambient,
        **tables,
        "rms_k": {"before": known(result.rms_before_k), "after": after_k},
        "notes": list(_notes(model, gathered, result, after_k)),
    }


def _notes(model: Transformer, gathered: Gathered, result: Fit, after_k: float | None) -> Iterator[str]:
    if gathered.doubted_h:
        yield (
            f"{gathered.doubted_h:,.0f} h were left out, because a sensor was in doubt; see the status. If it "
            "proves sound, enter that with `agewatch logbook confirm`."
        )
    if model.settings.windings or model.settings.tap_losses:
        yield "Any time in which a winding's load or the tap position was not known was left out."
    if model.settings.thermostat:
        yield "Where no cooling_stage was read, the stage is the thermostat's, so check its thresholds."
    if gathered.unlisted_stages:
        yield "Several cooling stages were taken as one. List them under stages to fit each."
    if after_k is None:
        return
    if not gathered.with_ambient:
        yield (
            "With no ambient, only the oil's answer to quick changes of load was fitted, and the errors above leave "
            "out the oil's level and daily wave. Load that follows the weather makes the rise come out wrong. "
            f"These values imply a mean ambient of {result.mean_excess_k:.0f} °C (default_ambient_c is "
            f"{model.settings.default_ambient_c:g}); if the site's was otherwise, do not use them."
        )
    if result.from_daily_wave:
        yield "The load only follows the day, so sun on the tank can be mistaken for a quicker or a greater rise."
    if after_k >= result.rms_before_k:
        yield "These values do no better than the present ones on the days that the fit did not see."
    if after_k > _POOR_FIT_K:
        yield "Much of the oil's course remains unexplained, so the values may be further out than stated."
    highest_pu = np.nanmax(gathered.history.load_pu)
    if highest_pu < 0.8:
        yield f"The load never passed {highest_pu:.2f} pu, so the rise at rated load is an extrapolation."


def _lines(found: dict[str, Any]) -> Iterator[str]:
    """Yield TOML, in which all but the settings is comment."""

    def comment(text: str) -> list[str]:
        return textwrap.wrap(text, 100, initial_indent="# ", subsequent_indent="#   ", break_on_hyphens=False)

    asset = found["asset"] if re.fullmatch(r"[\w-]+", found["asset"], re.ASCII) else json.dumps(found["asset"])
    span = f", from {found['since']} to {found['until']}" if found["since"] else ""
    yield from comment(f"{asset}: {found['used_h']:,.0f} h of top oil with load{span}.")
    if (rms_k := found["rms_k"])["after"] is not None:
        yield from comment(
            f"RMS error on days that the fit did not see: {rms_k['before']:.2f} K before, {rms_k['after']:.2f} K after."
        )
    for note in found["notes"]:
        yield from comment(note)
    if found["settings"]:
        yield from comment(f"Put these in [assets.{asset}], in place of lines with the same keys. ± is 95 %.")
    tables = [found[name] for name in ("settings", "uncertainty", "not_fitted", "kept")]
    for stage in [None, *sorted({stage for table in tables for stage in table.get("stages", ())}, key=int)]:
        values, errors, reasons, kept = (t if stage is None else t.get("stages", {}).get(stage, {}) for t in tables)
        if stage is not None:
            yield f"\n[assets.{asset}.stages.{stage}]"
        for key in KEYS:
            if key in values:
                yield f"{key} = {values[key]:g}  # ± {errors[key]:g}"
            elif key in kept:
                yield f"{key} = {kept[key]:g}  # as at present, so that the stage does not take the main table's"
        for reason in dict.fromkeys(reasons[key] for key in KEYS if key in reasons):
            yield from comment(f"Cannot tell {', '.join(key for key in KEYS if reasons.get(key) == reason)}. {reason}")

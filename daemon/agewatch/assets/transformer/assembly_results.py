"""The status of a unit with three windings, load loss by tap or a thermostat, and how its further keys are shown."""

import math
from collections.abc import Iterator
from typing import Any

from agewatch.assets.display import Chart, Figure, Table, spell_words, spell_years
from agewatch.assets.model import Report, WhatIf, known
from agewatch.assets.transformer.assembly import HIGHEST, Assembly, Inputs
from agewatch.assets.transformer.channels import OF_A_WINDING, WINDINGS
from agewatch.assets.transformer.settings import TransformerSettings
from agewatch.assets.transformer.state import Extras, State
from agewatch.assets.transformer.taps import POSITION

_NOTED_SHARE = 0.05
_OF_EACH = (
    Figure("load_pu", "Load", "pu", ".2f"),
    Figure("hot_spot_c", "Hot spot", "°C"),
    Figure("evidence", "Hot spot from", spell=spell_words),
    Figure("peak_hot_spot_c", "Highest hot spot", "°C"),
    Figure("aged_h", "Aged", "h", ",.2f"),
    Figure("life_used_pct", "Life used", "%", ".2f"),
    Figure("remaining_life_years", "Remaining life at the mean rate", spell=spell_years),
)
_OF_THE_UNIT = (
    Figure("worst_winding", "Most aged winding", spell=str),
    Figure("oil_load_pu", "Load that the losses amount to", "pu", ".2f"),
    Figure("stage_in_force", "Cooling stage", spell=".0f"),
    Figure("stage_from", "Cooling stage from", spell=str),
)


def charts(settings: TransformerSettings) -> Iterator[Chart]:
    if settings.windings:
        yield Chart("Hot spot of each winding", "°C", {f"{name}_hot_spot_c": name for name in WINDINGS})
        yield Chart("Load of each winding", "pu", {f"{name}_load_pu": name for name in WINDINGS})
    if settings.tap_losses:
        yield Chart("Load that the losses amount to", "pu", {"oil_load_pu": "At the present tap"})
    if settings.thermostat:
        yield Chart("Cooling stage", "", {"stage_in_force": "Cooling stage"})


def report(assembly: Assembly, state: State) -> Report:
    settings, extras, now = assembly.settings, state.extras or Extras(), assembly.inputs_now(state)
    reports = [model.report(one) for model, one in zip(assembly.models, assembly.reported_states(state), strict=True)]
    found = _of_three(dict(zip(WINDINGS, reports, strict=True)), extras) if settings.windings else reports[0]
    if now.assumed and (oil_load := now.drives[0].oil_load_pu) is not None:
        found["oil_load_pu"] = known(oil_load[0])
    if settings.tap_losses:
        found["assumed_tap_h"] = extras.assumed_h.get(POSITION, 0.0)
    if settings.thermostat:
        read = known(state.held.value("cooling_stage"))
        found["stage_in_force"] = extras.stage if read is None else round(read)
        found["stage_from"] = "thermostat" if read is None else "reading"
        if read is None:
            found["notes"].append("No cooling_stage is read, so the fans are taken to obey the thermostat's settings.")
    if (more_h := max((more_h for _, more_h in extras.fans_h), default=0)) > _NOTED_SHARE * found["aged_h"]:
        found["notes"].append(
            "Between the thermostat's thresholds, the top oil does not show whether the fans run. If they did not, the "
            f"ageing is up to {round(100 * more_h / max(found['aged_h'], 1e-9), 6):,.0f} % more. Send cooling_stage."
        )
    found["notes"] = [*found["notes"], *_notes(settings, extras, now)]
    return found


def forecast(assembly: Assembly, state: State, what_if: WhatIf) -> Report | None:
    windings = zip(assembly.names, assembly.models, assembly.reported_states(state), strict=True)
    found = {name: model.forecast(one, model.report(one), what_if) for name, model, one in windings}
    return _first_to_end(found) if assembly.settings.windings else found["hv"]


def tables(status: Report) -> list[Table]:
    rows = [[figure.label, figure.text(status[figure.key])] for figure in _OF_THE_UNIT if figure.key in status]
    found = [Table("Losses and cooling", ["", "At the latest reading"], rows)] if rows else []
    if windings := status.get("windings"):
        rows = [[figure.label, *(figure.text(one[figure.key]) for one in windings.values())] for figure in _OF_EACH]
        found.insert(0, Table("Windings", ["", *windings], rows))
    return found


def _of_three(reports: dict[str, Report], extras: Extras) -> Report:
    def values(key: str) -> list[Any]:
        return [one[key] for one in reports.values() if one[key] is not None]

    def highest(*keys: str) -> str:
        return max(reports, key=lambda name: [_rounded(reports[name][key], -math.inf) for key in keys])

    worst, hottest = highest("life_used_pct", "aged_h"), highest("hot_spot_c")
    found: Report = reports[worst] | {key: max(values(key), default=None) for key in (*HIGHEST, "peak_hot_spot_c")}
    found |= {key: min(values(key), default=None) for key in ("remaining_life_years", "remaining_life_low_years")}
    notes = list(found["notes"])
    if found["observed_h"]:
        notes.append(f"The life is that of the most aged winding, {worst}, and the hot spot that of the hottest.")
        notes += [f"The hot spot of {name} is not known." for name, one in reports.items() if one["hot_spot_c"] is None]
    return found | {
        "load_pu": reports["hv"]["load_pu"],
        "evidence": reports[hottest]["evidence"],
        "worst_winding": worst if found["observed_h"] else None,
        "windings": {
            name: {figure.key: one[figure.key] for figure in _OF_EACH}
            | {"assumed_load_h": extras.assumed_h.get(name, 0.0)}
            for name, one in reports.items()
        },
        "doubts": _doubts(reports),
        "forecast": _first_to_end({name: one["forecast"] for name, one in reports.items()}),
        "notes": notes,
    }


def _rounded(value: Any, unknown: float) -> float:
    """Round, so that the order in which hours were added up cannot choose between windings that are alike."""
    return unknown if value is None else float(f"{value:.8g}")


def _doubts(reports: dict[str, Report]) -> list[Report]:
    """Return each winding's doubts under its own channels' names. One that several have is listed once."""
    found: dict[tuple[str, ...], Report] = {}
    for name, one in reports.items():
        for doubt in one["doubts"]:
            channel = seen = doubt["channel"]
            if name != "hv" and seen in OF_A_WINDING:
                channel = f"{name}_{seen}"
            key = doubt["since"], channel, doubt["check"], doubt["until"] or ""
            if key not in found or doubt["weighs"]:
                found[key] = doubt | {"channel": channel, "message": doubt["message"].replace(seen, channel)}
    return [found[key] for key in sorted(found)]


def _first_to_end(forecasts: dict[str, Report | None]) -> Report | None:
    made = {name: one for name, one in forecasts.items() if one}
    if not made:
        return None

    def order(name: str) -> list[float]:
        years, curve = made[name]["remaining_life_years"], made[name]["life_used_pct"]
        return [_rounded(years["p50"], math.inf), _rounded(years["p05"], math.inf), -curve["p50"][-1] if curve else 0]

    name = min(made, key=order)
    note = f"It is that of the winding that ends first, {name}. Growth is taken to load all three alike."
    return made[name] | {"winding": name, "notes": [*made[name]["notes"], note]}


def _notes(settings: TransformerSettings, extras: Extras, now: Inputs) -> Iterator[str]:
    for name, is_assumed in now.assumed.items():
        if not ((hours := round(extras.assumed_h.get(name, 0.0), 6)) >= 0.05 or is_assumed[0]):
            continue
        span = f"For {hours:,.1f} h{', and at the latest reading,' if is_assumed[0] else ''}"
        if name == POSITION:
            yield f"{span} no tap_position within tap_losses was known; the tap with the highest loss stood in."
        elif name != "hv" and getattr(settings.windings, name).default_load_pu is not None:
            yield f"{span} the load of {name} was not measured; its default_load_pu stood in."
        else:
            yield f"{span} the load of {name} was not measured, and is estimated from the other windings'."

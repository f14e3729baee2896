"""`agewatch plan oven`."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from agewatch.assets.cable.model import Cable
from agewatch.assets.cable.settings import ENERGY_EV, ENERGY_KJ_MOL, MATERIALS
from agewatch.assets.display import Table
from agewatch.cli.options import DEFAULT_SITE, JsonOption, SiteOption
from agewatch.cli.printing import print_json, print_tables
from agewatch.ledger.replay import head
from agewatch.physics import HOURS_A_YEAR, cable
from agewatch.physics.arrhenius import KJ_MOL_AN_EV
from agewatch.site.loading import load_site
from agewatch.site.model import Site
from agewatch.status import open_settled
from agewatch.store.blocks import find_asset
from agewatch_drivers.errors import InputError
from agewatch_drivers.payloads import parse_number
from agewatch_drivers.tables.table import read_table

app = typer.Typer()

_TABLE_1 = [20.0, 40.0, 60.0, 80.0, 100.0]
_LONGEST_TARGET = 1e6
_STEP_C = -70, 250
_STEPS_SHOWN = 100
_DURATIONS = {"days": 24.0, "hours": 1.0}


@app.command()
def oven(
    file: Annotated[
        Path | None, typer.Argument(metavar="[STEPS]", help="A table with columns temperature_c, and days or hours.")
    ] = None,
    oven_c: Annotated[float, typer.Option(min=0, max=400, help="The oven's temperature.")] = 130,
    years: Annotated[
        list[str] | None, typer.Option(metavar="N,N", help="Target lives in years; 20,40,60,80,100 by default.")
    ] = None,
    cycles: Annotated[
        list[str] | None, typer.Option(metavar="N,N", help="Target lives in repeats of the whole history instead.")
    ] = None,
    asset: Annotated[
        str | None, typer.Option(metavar="ID", help="A cable: its material and, without STEPS, its history.")
    ] = None,
    layer: Annotated[Literal["jacket", "insulation"], typer.Option(help="Which of the cable's materials.")] = "jacket",
    material: Annotated[Literal["neoprene"] | None, typer.Option(help="A named material.")] = None,
    energy_kj_mol: Annotated[
        float | None,
        typer.Option("--activation-energy-kj-mol", min=ENERGY_KJ_MOL[0], max=ENERGY_KJ_MOL[1], help="Any material."),
    ] = None,
    energy_ev: Annotated[
        float | None,
        typer.Option("--activation-energy-ev", min=ENERGY_EV[0], max=ENERGY_EV[1], help="The same, in eV."),
    ] = None,
    config: SiteOption = DEFAULT_SITE,
    as_json: JsonOption = False,
) -> None:
    """Give the oven hours that age a cable as much as years of its service."""
    if years and cycles:
        raise InputError("--years and --cycles both give the target lives. Keep one.")
    unit = "cycles" if cycles else "years"
    targets = _targets(f"--{unit}", cycles or years or []) or _TABLE_1
    if file is None and asset is None:
        raise InputError("Name a file of steps, or a cable with --asset ID.")
    given = [material and MATERIALS[material].energy_kj_mol, energy_kj_mol, energy_ev and energy_ev * KJ_MOL_AN_EV]
    energies = [energy for energy in given if energy]
    if len(energies) + (asset is not None) != 1:
        choices = "--material neoprene, --activation-energy-kj-mol, --activation-energy-ev or --asset"
        raise InputError(f"Give the material with one of {choices}.")
    notes: list[str] = []
    if asset is not None:
        site = load_site(config)
        model = _cable(site, asset, layer)
        energies.append(model.materials[layer].energy_kj_mol)
    temperatures, hours = _read_steps(file) if file else ([], [])
    if file:
        duty = cable.duty_of_steps(temperatures, hours, energies[0])
    else:
        duty, notes = _recorded(site, asset or "", model, layer)
    if not oven_c > duty.effective_c:
        raise InputError(f"--oven-c {oven_c:g}: must be above the effective temperature, {duty.effective_c:.1f} °C.")
    plan = _plan(duty, energies[0], oven_c, targets, duty.hours if cycles else HOURS_A_YEAR) | {"notes": notes}
    plan["steps"] = [_step(plan, *step) for step in zip(temperatures, hours, strict=True)]
    if as_json:
        print_json(plan)
    else:
        print_tables(_tables(plan))


def _targets(option: str, spelled: list[str]) -> list[float]:
    numbers = [parse_number(word) or 0.0 for text in spelled for word in re.split(r"\s*[,\s]\s*", text.strip())]
    if not all(0 < number <= _LONGEST_TARGET for number in numbers):
        raise InputError(f"{option} {' '.join(spelled)}: write numbers above 0 and up to a million, as 20,40,60.")
    return numbers


def _cable(site: Site, asset: str, layer: str) -> Cable:
    model = site.asset(asset)
    if not isinstance(model, Cable):
        raise InputError(f"{site.path}: {asset} is a {model.settings.kind}. Name a cable.")
    if layer not in model.materials:
        raise InputError(f"{site.path}: has no table [assets.{asset}.{layer}]. Add it, or leave --layer out.")
    return model


def _recorded(site: Site, asset: str, model: Cable, layer: str) -> tuple[cable.Duty, list[str]]:
    with open_settled(site) as store, store.reading():
        state = head(store, find_asset(store, asset), model).state
    duty = model.duty(state, layer)
    if duty is None:
        raise InputError(f"{asset} has no recorded temperatures yet. Import some, or name a file of steps.")
    account, notes = state.accounts[layer], []
    if account.observed_h < 0.95 * HOURS_A_YEAR:
        notes.append(f"Only {account.observed_h / 24:.1f} days were observed, less than one round of seasons.")
    if account.unobserved_h > 0.01 * duty.hours:
        notes.append(
            f"{account.unobserved_h / duty.hours:.0%} of the history was not observed, and counts as the rest."
        )
    return duty, notes


def _read_steps(path: Path) -> tuple[list[float], list[float]]:
    """Return the temperature and the hours of each step."""
    table = read_table(path, expected=["temperature_c", *_DURATIONS])
    temperature_at = table.column("temperature_c")
    durations = [(name, at) for name in _DURATIONS if (at := table.column(name)) is not None]
    if temperature_at is None or len(durations) != 1:
        found = ", ".join(table.header[:10])
        raise InputError(f"{path}: needs a column temperature_c, and one of days and hours. It has: {found}.")
    ((name, duration_at),) = durations
    temperatures, hours = [], []
    for line, row in zip(table.lines, table.rows, strict=True):
        temperature, duration = table.number(row[temperature_at]), table.number(row[duration_at])
        if temperature is None or not _STEP_C[0] <= temperature <= _STEP_C[1]:
            limits = f"from {_STEP_C[0]} to {_STEP_C[1]}"
            raise InputError(f"{path}: line {line}: temperature_c must be a number {limits}.")
        if duration is None or not 0 <= duration <= _LONGEST_TARGET:
            raise InputError(f"{path}: line {line}: {name} must be a number from 0 to a million.")
        temperatures.append(temperature)
        hours.append(duration * _DURATIONS[name])
    if not any(hours):
        raise InputError(f"{path}: has no step that lasts any time.")
    return temperatures, hours


def _plan(duty: cable.Duty, energy: float, oven_c: float, targets: list[float], unit_h: float) -> dict[str, Any]:
    return {
        "oven_c": oven_c,
        "activation_energy_kj_mol": energy,
        "cycle_h": duty.hours,
        "mean_c": duty.mean_c,
        "effective_c": duty.effective_c,
        "mean_understates_pct": cable.mean_understates_pct(duty, energy),
        "targets": [
            {
                "years": service_h / HOURS_A_YEAR,
                "cycles": service_h / duty.hours,
                "oven_h": cable.oven_h(service_h, duty.effective_c, oven_c, energy),
                "oven_from_mean_h": cable.oven_h(service_h, duty.mean_c, oven_c, energy),
            }
            for service_h in (target * unit_h for target in targets)
        ],
    }


def _step(plan: dict[str, Any], temperature_c: float, hours: float) -> dict[str, Any]:
    """Return a step's part of each target's oven hours, as in the paper's Table 1."""
    a_cycle_h = cable.oven_h(hours, temperature_c, plan["oven_c"], plan["activation_energy_kj_mol"])
    oven_h = [a_cycle_h * target["cycles"] for target in plan["targets"]]
    return {"temperature_c": temperature_c, "hours": hours, "oven_h": oven_h}


def _spell(number: float) -> str:
    return f"{number:,.2f}" if number >= 1 else f"{number:.3g}"


def _tables(plan: dict[str, Any]) -> list[Table]:
    basis = [
        ["Activation energy", f"{plan['activation_energy_kj_mol']:.2f} kJ/mol"],
        ["One cycle", f"{plan['cycle_h'] / 24:,.1f} days"],
        ["Mean temperature", f"{plan['mean_c']:.2f} °C"],
        ["Effective temperature", f"{plan['effective_c']:.2f} °C"],
        ["The mean would understate ageing by", f"{plan['mean_understates_pct']:.1f} %"],
        *(["Note", note] for note in plan["notes"]),
    ]
    rows = [list(map(_spell, target.values())) for target in plan["targets"]]
    header = ["Years", "Cycles", "Oven hours", "From the mean temperature"]
    tables = [Table("Service", [], basis), Table(f"Ageing at {plan['oven_c']:g} °C", header, rows)]
    if 0 < len(plan["steps"]) <= _STEPS_SHOWN:
        header = ["Step", "°C", "Days", *(f"{_spell(target['years'])} years" for target in plan["targets"])]
        rows = [
            [str(number), f"{step['temperature_c']:g}", f"{step['hours'] / 24:g}", *map(_spell, step["oven_h"])]
            for number, step in enumerate(plan["steps"], 1)
        ]
        tables.append(Table("Oven hours for each step", header, rows))
    return tables

"""`agewatch plan life-test`."""

import math
from typing import Annotated, Any

import typer

from agewatch.assets.display import Table
from agewatch.cli.options import JsonOption
from agewatch.cli.printing import print_json, print_tables
from agewatch.physics import arrhenius, switch_ageing, weibull
from agewatch_drivers.errors import InputError
from agewatch_drivers.settings import parse_duration

app = typer.Typer()

MAX_SAMPLES = 1_000_000


def _number(low: float, high: float, purpose: str, *names: str) -> Any:
    return typer.Option(*names, min=low, max=high, help=purpose)


@app.command("life-test")
def life_test(
    life: Annotated[str, typer.Option(metavar="TIME", help="The life to show, as 20y or 7300d.")] = "20y",
    failed_pct: Annotated[float, _number(0.001, 90, "The share that may fail within it: 10 for B10.")] = 10,
    confidence_pct: Annotated[float, _number(50, 99.999, "As 95.", "--confidence-pct", "--confidence")] = 95,
    shape: Annotated[float | None, _number(0.2, 20, "Weibull shape; 1.1 under heat and 3.9 under voltage.")] = None,
    samples: Annotated[int | None, _number(1, MAX_SAMPLES, "How many are tested; gives the time.")] = None,
    time: Annotated[
        str | None, typer.Option("--time", metavar="TIME", help="How long the test may last; gives the samples.")
    ] = None,
    test_c: Annotated[float | None, _number(-50, 400, "Accelerate by this temperature.")] = None,
    service_c: Annotated[float | None, _number(-50, 200, "The temperature in service; 20 by default.")] = None,
    halving_k: Annotated[float | None, _number(3, 100, "The rise that halves the life; 10 by default.")] = None,
    activation_energy_kj_mol: Annotated[float | None, _number(10, 300, "Use the Arrhenius law instead.")] = None,
    voltage_factor: Annotated[float | None, _number(1, 10, "Accelerate by this multiple of rated voltage.")] = None,
    voltage_exponent: Annotated[float | None, _number(1, 30, "The power law's exponent; 14 by default.")] = None,
    rated_voltage_kv: Annotated[float | None, _number(0.1, 1500, "Line to line; gives the test voltage.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Give the time, or the samples, for a test that shows a life if nothing fails."""
    if (samples is None) == (time is None):
        raise InputError("Give one of --samples N, to get the test's time, and --time 90d, to get its samples.")
    if test_c is not None and voltage_factor is not None:
        raise InputError("--test-c ages seals and --voltage-factor insulation. Plan one test for each.")
    _needs(
        "--test-c", test_c, service_c=service_c, halving_k=halving_k, activation_energy_kj_mol=activation_energy_kj_mol
    )
    _needs("--voltage-factor", voltage_factor, voltage_exponent=voltage_exponent, rated_voltage_kv=rated_voltage_kv)
    if test_c is not None:
        shape = shape or switch_ageing.SEAL_SHAPE
        acceleration = _by_heat(test_c, service_c, halving_k, activation_energy_kj_mol)
    elif voltage_factor is not None:
        shape = shape or switch_ageing.INSULATION_SHAPE
        exponent = voltage_exponent or switch_ageing.VOLTAGE_EXPONENT
        acceleration = float(switch_ageing.insulation_rate(voltage_factor, exponent))
    elif shape:
        acceleration = 1.0
    else:
        raise InputError(
            "Give --test-c for seals, --voltage-factor for insulation, or --shape for a test in real time."
        )

    life_days = _days("--life", life)
    claim = life_days, shape, failed_pct / 100, confidence_pct / 100
    if samples is None:
        try:
            samples = weibull.zero_failure_samples(*claim, _days("--time", time) * acceleration)
        except OverflowError:
            samples = MAX_SAMPLES + 1
        if samples > MAX_SAMPLES:
            raise InputError(f"--time {time}: would take over {MAX_SAMPLES:,} samples. Allow more time or more stress.")
    service_days = weibull.zero_failure_time(*claim, samples)
    plan = {
        "life_days": life_days,
        "failed_pct": failed_pct,
        "confidence_pct": confidence_pct,
        "shape": shape,
        "samples": samples,
        "service_days": service_days,
        "acceleration": acceleration,
        "test_days": service_days / acceleration,
        "test_c": test_c,
        "test_voltage_to_earth_kv": voltage_factor
        and rated_voltage_kv
        and voltage_factor * rated_voltage_kv / math.sqrt(3),
    }
    if as_json:
        print_json(plan)
    else:
        print_tables([_table(plan)])


def _needs(option: str, value: float | None, **dependants: float | None) -> None:
    for name, given in dependants.items():
        if given is not None and value is None:
            raise InputError(f"--{name.replace('_', '-')} has no effect without {option}. Add that, or leave it out.")


def _by_heat(test_c: float, service_c: float | None, halving_k: float | None, energy_kj_mol: float | None) -> float:
    service_c = switch_ageing.ROOM_C if service_c is None else service_c
    if test_c < service_c:
        raise InputError(f"--test-c {test_c:g}: must be at least the temperature in service, {service_c:g} °C.")
    if halving_k and energy_kj_mol:
        raise InputError("--halving-k and --activation-energy-kj-mol both give the law of ageing. Keep one.")
    if energy_kj_mol:
        return float(arrhenius.acceleration(test_c, service_c, energy_kj_mol))
    return float(switch_ageing.seal_rate(test_c, service_c, halving_k or switch_ageing.HALVING_K))


def _days(option: str, spelled: str | None) -> float:
    try:
        days = parse_duration(spelled).total_seconds() / 86400
    except ValueError as error:
        raise InputError(f"{option}: {error}") from None
    if not days:
        raise InputError(f"{option} {spelled}: must be longer than zero.")
    return days


def _at_least(days: float) -> str:
    """Spell a test's time, rounded up: a shorter test would show less."""
    return f"{math.ceil(days):,} days" if days >= 10 else f"{math.ceil(days * 240) / 10:g} hours"


def _table(plan: dict[str, Any]) -> Table:
    rows = [
        ["To show", f"a B{plan['failed_pct']:g} life of {plan['life_days']:,g} days"],
        ["Confidence", f"{plan['confidence_pct']:g} %"],
        ["Weibull shape", f"{plan['shape']:g}"],
        ["Samples", f"{plan['samples']:,}"],
        ["Time at service conditions", f"{plan['service_days']:,.{0 if plan['service_days'] >= 100 else 2}f} days"],
        ["Acceleration", f"{plan['acceleration']:,.{0 if plan['acceleration'] >= 100 else 2}f}"],
    ]
    if plan["test_c"] is not None:
        rows.append(["Test temperature", f"{plan['test_c']:g} °C"])
    if plan["test_voltage_to_earth_kv"]:
        rows.append(["Test voltage", f"{plan['test_voltage_to_earth_kv']:.1f} kV to earth"])
    rows.append(["Test time", _at_least(plan["test_days"])])
    rows.append(["Note", "The test is passed only if no sample fails, and then shows a least life."])
    return Table("Zero-failure life test", [], rows)

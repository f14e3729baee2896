"""A transformer behind each protocol that sites already have. Each fits its example site in deploy/examples/."""

import itertools
from collections.abc import AsyncIterator, Callable, Coroutine
from pathlib import Path
from typing import Annotated, Any

import typer

from agewatch_drivers.errors import InputError
from agewatch_drivers.extras import missing_extra
from agewatch_drivers.times import DAY_US, SECOND_US, now_us
from agewatch_simulators.device import PtyOption, SeedOption, run_device, step_us
from agewatch_simulators.devices import dnp3, gateway, iec104, instrument, modbus, sparkplug
from agewatch_simulators.links import Sample, paced
from agewatch_simulators.transformer import Transformer

app = typer.Typer()

BrokerOption = Annotated[str, typer.Option(metavar="URL", help="Publish to this broker.")]
DaysOption = Annotated[
    float, typer.Option(min=0, max=10_000, help="Play so many days that end now, and stop; 0 runs live without end.")
]
StepOption = Annotated[str | None, typer.Option(help="The time between samples.", show_default="5s live, else 5min")]
PortOption = Annotated[int, typer.Option(metavar="PORT", min=1, max=65535, help="Serve on 127.0.0.1.")]
FaultsOption = Annotated[float, typer.Option(min=0, max=1, help="The share of messages that meet a fault.")]

_BROKER = "mqtt://127.0.0.1:1883"


def _play(
    device: Callable[[AsyncIterator[Sample]], Coroutine[Any, Any, None]], days: float, step: str | None, seed: int
) -> None:
    unit, end_us = Transformer(dropouts_a_week=0, seed=seed), now_us() // SECOND_US * SECOND_US
    # The devices' clocks count whole seconds.
    between_us = max(step_us(step or ("5min" if days else "5s")) // SECOND_US, 1) * SECOND_US
    history = range(end_us - round(days * DAY_US), end_us + 1, between_us)
    run_device(device(paced(unit.samples(history if days else itertools.count(end_us, between_us)), 0)))
    print(f"True ageing: {unit.aged_h:.3f} h")


@app.command("mqtt")
def mqtt_gateway(
    mqtt: BrokerOption = _BROKER,
    days: DaysOption = 0,
    step: StepOption = None,
    faults: FaultsOption = 0,
    seed: SeedOption = 0,
) -> None:
    """A gateway with its own topics and JSON. A fault is a failed sensor."""
    _play(lambda samples: gateway.play(mqtt, samples, faults, seed), days, step, seed)


@app.command("sparkplug")
def sparkplug_node(
    mqtt: BrokerOption = _BROKER,
    days: DaysOption = 0,
    step: StepOption = None,
    faults: FaultsOption = 0,
    seed: SeedOption = 0,
) -> None:
    """A Sparkplug B edge node that reports by exception. A fault is a lost message."""
    _play(lambda samples: sparkplug.play(mqtt, samples, faults, seed), days, step, seed)


@app.command("modbus")
def modbus_device(
    tcp: Annotated[int | None, typer.Option(metavar="PORT", min=1, max=65535, help="Serve on 127.0.0.1.")] = None,
    pty: PtyOption = None,
    days: DaysOption = 0,
    step: StepOption = None,
    faults: FaultsOption = 0,
    seed: SeedOption = 0,
) -> None:
    """A Modbus monitor, which keeps each sample until it has been read. A fault is a request left unanswered."""
    link = tcp or pty
    if link is None or (tcp and pty):
        raise InputError("Choose one link: --tcp 5020 or --pty PATH.")
    _play(lambda samples: modbus.play(link, samples, faults, seed), days, step, seed)


@app.command("dnp3")
def dnp3_outstation(
    tcp: PortOption = 20000,
    days: DaysOption = 0,
    step: StepOption = None,
    faults: FaultsOption = 0,
    seed: SeedOption = 0,
) -> None:
    """A DNP3 outstation, which keeps each event until it is confirmed. A fault is a dropped connection."""
    _play(lambda samples: dnp3.play(tcp, samples, faults, seed), days, step, seed)


@app.command("iec104")
def iec104_rtu(
    tcp: PortOption = 2404,
    days: DaysOption = 0,
    step: StepOption = None,
    faults: FaultsOption = 0,
    seed: SeedOption = 0,
) -> None:
    """An IEC 104 RTU, which keeps each event until it is acknowledged. A fault is a dropped connection."""
    _play(lambda samples: iec104.play(tcp, samples, faults, seed), days, step, seed)


@app.command("opcua")
def opcua_server(
    tcp: PortOption = 4840,
    days: DaysOption = 0,
    step: StepOption = None,
    faults: FaultsOption = 0,
    seed: SeedOption = 0,
) -> None:
    """An OPC UA server without security. A fault is a wrong oil temperature with a bad status."""
    if problem := missing_extra("opcua", "asyncua"):
        raise InputError(f"This simulator {problem}")
    from agewatch_simulators.devices import opcua

    _play(lambda samples: opcua.play(tcp, samples, faults, seed), days, step, seed)


@app.command("iec61850")
def iec61850_monitor(
    tcp: PortOption = 10102,
    days: DaysOption = 0,
    step: StepOption = None,
    faults: FaultsOption = 0,
    seed: SeedOption = 0,
) -> None:
    """An IEC 61850 monitor, which waits for a client of its buffered report. A fault is a dropped connection."""
    if problem := missing_extra("iec61850", "open61850"):
        raise InputError(f"This simulator {problem}")
    from agewatch_simulators.devices import iec61850

    _play(lambda samples: iec61850.play(tcp, samples, faults, seed), days, step, seed)


@app.command("instrument")
def serial_instrument(
    pty: Annotated[Path, typer.Option(metavar="PATH", help="Be a serial device at this path.")],
    days: DaysOption = 0,
    step: StepOption = None,
    faults: FaultsOption = 0,
    seed: SeedOption = 0,
) -> None:
    """An instrument that prints lines with a checksum. A fault is chatter, noise or a pause, which loses nothing."""
    _play(lambda samples: instrument.play(pty, samples, faults, seed), days, step, seed)

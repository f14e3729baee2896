"""`agewatch simulate`."""

import importlib

import typer

# Each module has an `app` with its commands, and may have a `scene` for the demo.
DEVICES = [
    "agewatch_simulators.transformer",
    "agewatch_simulators.three_winding",
    "agewatch_simulators.oil",
    "agewatch_simulators.recorder",
    "agewatch_simulators.stator",
    "agewatch_simulators.switchgear",
    "agewatch_simulators.operations",
    "agewatch_simulators.feeder",
    "agewatch_simulators.devices",
]

app = typer.Typer()
simulate = typer.Typer(no_args_is_help=True, help="Run one simulated device.")
app.add_typer(simulate, name="simulate")
for name in DEVICES:
    simulate.add_typer(importlib.import_module(name).app)

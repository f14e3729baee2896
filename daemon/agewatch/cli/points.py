"""`agewatch points`."""

import math
from collections.abc import Iterator
from typing import Any

import typer

from agewatch.assets.display import Table
from agewatch.cli.options import DEFAULT_SITE, JsonOption, SiteOption
from agewatch.cli.printing import print_json, print_tables
from agewatch.scada.board import Quality
from agewatch.scada.settings import Iec104Settings, ModbusSettings, Point, ScadaSettings
from agewatch.site.loading import load_site
from agewatch_drivers.errors import InputError
from agewatch_drivers.iec104.asdu import KINDS

app = typer.Typer()

_QUALITIES = ", ".join(f"{quality.value} {quality.name.lower()}" for quality in Quality)


@app.command()
def points(config: SiteOption = DEFAULT_SITE, as_json: JsonOption = False) -> None:
    """List the points that are served to SCADA, for whoever sets up the master."""
    extension = load_site(config).extensions.get("scada")
    settings: ScadaSettings = extension.settings if extension else ScadaSettings()
    if not settings.servers:
        raise InputError(f"{config}: serves no points. Add a [scada.modbus] or [scada.iec104] table.")
    found: dict[str, dict[str, Any]] = {}
    for name, server in settings.servers.items():
        if isinstance(server, ModbusSettings):
            found[name] = {"listen": server.listen, "word_order": server.word_order, "points": [*_registers(server)]}
        elif isinstance(server, Iec104Settings):
            found[name] = {"listen": server.listen, "common_address": server.common_address}
            found[name]["points"] = [*_items(server)]
    if as_json:
        print_json(found)
    else:
        print_tables(_table(name, server) for name, server in found.items())


def _row(address: int, point: Point, kind: str) -> dict[str, Any]:
    return {"address": address, "type": kind, "asset": point.asset, "key": point.key, "scale": point.scale}


def _registers(server: ModbusSettings) -> Iterator[dict[str, Any]]:
    for point in sorted(server.points, key=lambda point: point.address):
        marker = "NaN" if math.isnan(point.no_value) else point.no_value
        yield _row(point.address, point, point.type) | {"marker": marker, "quality_address": point.quality_address}


def _items(server: Iec104Settings) -> Iterator[dict[str, Any]]:
    for point in sorted(server.points, key=lambda point: point.address):
        yield _row(point.address, point, point.type) | {"type_id": KINDS[point.type].plain}


def _table(name: str, server: dict[str, Any]) -> Table:
    if name == "modbus":
        title = f"Modbus TCP on {server['listen']}: functions 3 and 4, addresses from 0, words {server['word_order']}."
        title += f"\nA value that is not good reads as its marker. Qualities: {_QUALITIES}."
    else:
        title = f"IEC 104 on {server['listen']}: common address {server['common_address']}."
        title += "\nA value that is not good is 0 and invalid (IV)."
    header = [key.replace("_", " ").capitalize() for key in server["points"][0]]
    return Table(
        title, header, [["" if cell is None else str(cell) for cell in row.values()] for row in server["points"]]
    )

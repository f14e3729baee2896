"""The sources that a site file can name. Each is imported only when a site uses it."""

from agewatch_drivers.errors import suggest
from agewatch_drivers.plugins import load_class, offered
from agewatch_drivers.settings import SettingError
from agewatch_drivers.source import Source

# By kind, then protocol. A kind's first protocol is its default.
SOURCES = {
    "mqtt": {
        "json": "agewatch_drivers.mqtt.source:MqttSource",
        "sparkplug": "agewatch_drivers.sparkplug.source:SparkplugSource",
    },
    "serial": {
        "lines": "agewatch_drivers.serial.lines:LinesSource",
        "recorder": "agewatch_drivers.recorder.source:RecorderSource",
        "text-dump": "agewatch_drivers.recorder.text_source:TextDumpSource",
        "instrument": "agewatch_drivers.serial.instrument:InstrumentSource",
    },
    "iec104": {
        "iec104": "agewatch_drivers.iec104.source:Iec104Source",
    },
    "iec61850": {
        "iec61850": "agewatch_drivers.iec61850.source:Iec61850Source",
    },
    "modbus": {
        "modbus": "agewatch_drivers.modbus.source:ModbusSource",
    },
    "dnp3": {
        "dnp3": "agewatch_drivers.dnp3.source:Dnp3Source",
    },
    "opcua": {
        "opcua": "agewatch_drivers.opcua.source:OpcUaSource",
    },
}


def source_class(table: dict[str, object]) -> type[Source]:
    """Return the class for a `[[sources]]` table, and put its `kind` and `protocol` in their usual spelling."""
    sources = _with_other_packages()
    if "kind" not in table:
        raise SettingError("kind", f"is missing. {suggest('', sources)}")
    kind = table["kind"] = str(table["kind"]).strip().lower()
    if kind not in sources:
        raise SettingError("kind", f"cannot be {kind!r}. {suggest(kind, sources)}")
    protocols = sources[kind]
    protocol = str(table.get("protocol", next(iter(protocols)))).strip().lower()
    if protocol not in protocols:
        raise SettingError("protocol", f"cannot be {protocol!r}. {suggest(protocol, protocols)}")
    table["protocol"] = protocol
    return load_class(protocols[protocol], Source, "kind")  # type: ignore[type-abstract]


def _with_other_packages() -> dict[str, dict[str, str]]:
    """Return `SOURCES` with the entry points, which are named `kind` or `kind.protocol` and replace nothing."""
    sources = {kind: dict(protocols) for kind, protocols in SOURCES.items()}
    for name, place in offered("agewatch.sources").items():
        kind, _, protocol = name.partition(".")
        sources.setdefault(kind, {}).setdefault(protocol or kind, place)
    return sources

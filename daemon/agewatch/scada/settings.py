"""The `[scada]` table."""

import ipaddress
from collections.abc import Sequence
from datetime import timedelta
from functools import cached_property
from struct import calcsize
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import Field, PlainValidator, model_validator

from agewatch.site.settings import is_loopback
from agewatch_drivers.iec104.settings import Address, CommonAddress, LinkSettings
from agewatch_drivers.settings import Duration, SettingError, Settings, any_case

FORMATS = {"int16": ">h", "uint16": ">H", "int32": ">i", "uint32": ">I", "float32": ">f"}
RANGES = {
    "int16": (-0x8000, 0x7FFF),
    "uint16": (0, 0xFFFF),
    "int32": (-0x8000_0000, 0x7FFF_FFFF),
    "uint32": (0, 0xFFFF_FFFF),
    "float32": (-3.4e38, 3.4e38),
}

Network = ipaddress.IPv4Network | ipaddress.IPv6Network
Register = Annotated[int, Field(ge=0, le=0xFFFF)]


def _network(spelled: object) -> Network:
    try:
        return ipaddress.ip_network(str(spelled).strip())
    except ValueError:
        raise ValueError('must be an address or a network, such as "192.0.2.7" or "192.0.2.0/24".') from None


class Point(Settings):
    asset: str | None = None
    """None for a key of the whole site."""
    key: str = Field(min_length=1)
    scale: float = Field(1.0, gt=0)
    """What one count is worth, as in a source's map."""
    max_age: Duration | None = None
    despite_doubts: bool = False
    despite_silence: bool = False

    @cached_property
    def path(self) -> list[str]:
        return self.key.split(".")


class ModbusPoint(Point):
    address: Register
    type: Annotated[Literal["int16", "uint16", "int32", "uint32", "float32"], any_case()] = "float32"
    marker: int | None = None
    quality_address: Register | None = None

    @model_validator(mode="after")
    def _check_fit(self) -> Self:
        low, high = RANGES[self.type]
        if self.marker is not None and not low <= self.marker <= high:
            raise SettingError("marker", f"does not fit in a {self.type}, which is from {low} to {high}.")
        if self.registers.stop > 0x10000:
            raise SettingError("address", f"leaves no room for a {self.type}. The last register is 65535.")
        return self

    @property
    def registers(self) -> range:
        return range(self.address, self.address + calcsize(FORMATS[self.type]) // 2)

    @property
    def no_value(self) -> float:
        """What is served in place of a value that is not good. The defaults are SunSpec's."""
        low, high = RANGES[self.type]
        usual = float("nan") if self.type == "float32" else low or high
        return usual if self.marker is None else self.marker


class Iec104Point(Point):
    address: Address
    type: Annotated[Literal["float", "scaled", "normalised", "single"], any_case()] = "float"


class ServerSettings(Settings):
    enabled: bool = True
    listen: str
    allow: list[Annotated[Network, PlainValidator(_network)]] = []
    max_connections: int = Field(8, ge=1, le=100)
    points: Sequence[Point] = []

    @model_validator(mode="after")
    def _check_server(self) -> Self:
        try:
            host, _ = self.endpoint
        except ValueError:
            raise SettingError("listen", 'must be an IP address and a port, such as "127.0.0.1:2404".') from None
        if not (self.allow or is_loopback(host)):
            raise SettingError("allow", 'is missing, and listen is open to other machines. Add allow = ["192.0.2.7"].')
        if not self.points:
            raise SettingError("points", 'is missing. Add a list of { address = 1, asset = "t1", key = "hot_spot_c" }.')
        return self

    @property
    def endpoint(self) -> tuple[str, int]:
        parts = urlsplit(f"//{self.listen.strip()}")
        if not parts.port or parts.path or parts.username:
            raise ValueError(self.listen)
        host = "127.0.0.1" if parts.hostname == "localhost" else parts.hostname
        return str(ipaddress.ip_address(host or "")), parts.port

    def allows(self, peer: str) -> bool:
        address = ipaddress.ip_address(peer)
        return any(address in network for network in self.allow) if self.allow else address.is_loopback


class ModbusSettings(ServerSettings):
    listen: str = "127.0.0.1:1502"
    word_order: Annotated[Literal["high-first", "low-first"], any_case()] = "high-first"
    idle_timeout: Duration = timedelta(minutes=5)
    points: list[ModbusPoint] = []

    @model_validator(mode="after")
    def _check_addresses(self) -> Self:
        taken: dict[int, str] = {}
        for index, point in enumerate(self.points):
            for register in point.registers:
                _claim(taken, register, f"points[{index}].address")
            if point.quality_address is not None:
                _claim(taken, point.quality_address, f"points[{index}].quality_address")
        return self


class Iec104Settings(ServerSettings, LinkSettings):
    listen: str = "127.0.0.1:2404"
    common_address: CommonAddress = 1
    points: list[Iec104Point] = []

    @model_validator(mode="after")
    def _check_addresses(self) -> Self:
        taken: dict[int, str] = {}
        for index, point in enumerate(self.points):
            _claim(taken, point.address, f"points[{index}].address")
        return self


class ScadaSettings(Settings):
    modbus: ModbusSettings | None = None
    iec104: Iec104Settings | None = None

    @model_validator(mode="after")
    def _check_ports(self) -> Self:
        if len(self.servers) > len({server.endpoint for server in self.servers.values()}):
            raise SettingError("iec104.listen", "is the same as modbus.listen. Change one.")
        return self

    @property
    def servers(self) -> dict[str, ServerSettings]:
        """Those that are on, by their table's name."""
        both = {"modbus": self.modbus, "iec104": self.iec104}
        return {name: server for name, server in both.items() if server and server.enabled}


def _claim(taken: dict[int, str], address: int, key: str) -> None:
    if taken.setdefault(address, key) != key:
        raise SettingError(key, f"uses {address}, and so does {taken[address]}. Move one.")

"""The OPC UA source."""

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Literal, Self

from pydantic import Field, PlainSerializer, PlainValidator, SecretStr, model_validator

from agewatch_drivers.mapping.points import Point
from agewatch_drivers.opcua.nodes import Node, parse_node
from agewatch_drivers.settings import Delay, Duration, SettingError, SiteFile, any_case
from agewatch_drivers.source import Context
from agewatch_drivers.station.feed import feeding
from agewatch_drivers.station.settings import StationDevice, StationSource

if TYPE_CHECKING:
    from agewatch_drivers.opcua.certificates import Credentials

_EXPIRY_NOTICE = timedelta(days=90)


class NodePoint(Point):
    node: Annotated[Node, PlainValidator(parse_node), PlainSerializer(str)]


class Device(StationDevice):
    map: list[NodePoint] = []

    def key_of(self, point: NodePoint) -> str:
        return str(point.node)


class OpcUaSource(StationSource):
    scheme = "opc.tcp"
    default_port = 4840
    extra = "opcua", "asyncua"

    interval: Duration = timedelta(seconds=1)
    sampling: Delay = timedelta(0)
    queue_size: int = Field(1000, ge=2, le=1_000_000)
    lifetime: Duration = timedelta(hours=1)
    security: Annotated[Literal["none", "sign", "encrypt"] | None, any_case()] = None
    cert_file: SiteFile | None = None
    key_file: SiteFile | None = None
    server_cert_file: SiteFile | None = None
    username: str | None = None
    password: SecretStr | None = None
    allow_clear_password: bool = False
    devices: list[Device] = []

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if not timedelta(milliseconds=10) <= self.interval <= timedelta(minutes=1):
            raise SettingError("interval", "must be between 10ms and 1min.")
        if self.lifetime > timedelta(days=30):
            raise SettingError("lifetime", "must be at most 30d.")
        if self.timezone:
            raise SettingError("timezone", 'has no use, as OPC UA\'s times are in UTC. See clock = "arrival".')
        if self.mode == "none" and (self.cert_file or self.key_file or self.server_cert_file):
            raise SettingError("security", 'is "none", so the certificates would not be used. Remove it, or them.')
        if self.password and not self.username:
            raise SettingError("username", "is missing; password needs it.")
        if self.password and not (self.credentials and self.mode == "encrypt") and not self.allow_clear_password:
            mend = 'Set security = "encrypt", or accept that with allow_clear_password = true.'
            raise SettingError("password", f"could be read by others on a link that is not encrypted. {mend}")
        _ = self.credentials
        return self

    @property
    def mode(self) -> str:
        return self.security or ("encrypt" if self.cert_file or self.key_file or self.server_cert_file else "none")

    @cached_property
    def credentials(self) -> "Credentials | None":
        if self.mode == "none":
            return None
        from agewatch_drivers.opcua.certificates import load_credentials

        return load_credentials(self.cert_file, self.key_file, self.server_cert_file)

    @property
    def nodes(self) -> dict[str, Node]:
        """Each mapped node once, by its key."""
        return {device.key_of(point): point.node for device in self.devices for point in device.map}

    def cautions(self) -> Iterator[tuple[str, str]]:
        yield from super().cautions()
        if not self.credentials:
            loss = "" if self.username else ", and many servers will not hand back what they queued in an outage"
            yield "security", f"is off, so anyone can pose as the server{loss}. See: agewatch certificate"
            return
        for key, certificate in ("cert_file", self.credentials.own), ("server_cert_file", self.credentials.server):
            if (end := certificate.not_valid_after_utc) < datetime.now(UTC) + _EXPIRY_NOTICE:
                yield key, f"is valid only until {end:%Y-%m-%d}. Renew it."

    async def run(self, context: Context) -> None:
        from agewatch_drivers.opcua.reader import Reader
        from agewatch_drivers.opcua.session import open_session

        async with feeding(self, context) as feed, open_session(self) as session:
            await Reader(self, session, feed, context).run()

"""The keys that every station source has, and its point map."""

from abc import abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from datetime import timedelta
from typing import Annotated, Any, ClassVar, Literal, Self
from urllib.parse import urlsplit

from pydantic import field_validator, model_validator

from agewatch_drivers.extras import missing_extra
from agewatch_drivers.mapping.points import Mapped
from agewatch_drivers.settings import Duration, SettingError, any_case
from agewatch_drivers.source import Source, Target


class StationDevice(Mapped):
    """One `[[sources.devices]]` table. Its map may be empty, so that `probe` can be asked what to put there."""

    @model_validator(mode="after")
    def _check_points(self) -> Self:
        if self.map:
            self.check_map()
        return self

    @abstractmethod
    def key_of(self, point: Any) -> Hashable:
        """Return what tells an entry's point from all others on the connection. Messages name it by `str`."""


class StationSource(Source):
    scheme: ClassVar[str] = "tcp"
    """Only a URL of another scheme may have a path."""
    default_port: ClassVar[int]
    extra: ClassVar[tuple[str, str] | None] = None
    """The extra that the source needs, and that library's top module. Import it in `run`."""
    one_client: ClassVar[bool] = False
    """Whether a second connection would disturb the daemon's. `probe` then refuses while the daemon runs."""

    url: str
    refresh: Duration = timedelta(seconds=30)
    timeout: Duration = timedelta(seconds=10)
    clock: Annotated[Literal["device", "arrival"], any_case()] = "device"
    devices: Sequence[StationDevice] = []

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: str) -> str:
        try:
            parts = urlsplit(url.strip())
            path = "" if parts.path == "/" else parts.path
            plain = "@" not in parts.netloc and not (path and cls.scheme == "tcp")
            if parts.scheme == cls.scheme and parts.hostname and parts.port != 0 and plain:
                return f"{cls.scheme}://{parts.netloc.rstrip(':')}{'' if parts.port else f':{cls.default_port}'}{path}"
        except ValueError:
            pass
        raise ValueError(f"must look like {cls.scheme}://host:{cls.default_port}.")

    @model_validator(mode="after")
    def _check_station(self) -> Self:
        if not timedelta(milliseconds=100) <= self.refresh <= timedelta(hours=1):
            raise SettingError("refresh", "must be between 100ms and 1h.")
        first: dict[tuple[str, str], str] = {}
        for key, asset, channel in self.targets():
            if channel and (other := first.setdefault((asset, channel), key)) != key:
                raise SettingError(key, f"is {channel} of {asset}, as is {other}. Keep one.")
        if self.extra and (problem := missing_extra(*self.extra)):
            raise SettingError("kind", problem)
        return self

    @property
    def address(self) -> str:
        return self.url

    @property
    def endpoint(self) -> tuple[str, int]:
        """The host and the port."""
        parts = urlsplit(self.url)
        return parts.hostname or "", parts.port or self.default_port

    def targets(self) -> Iterator[Target]:
        for index, device in enumerate(self.devices):
            yield from device.map_targets(f"devices[{index}].")

    def cautions(self) -> Iterator[tuple[str, str]]:
        empty = [f"devices[{index}].map" for index, device in enumerate(self.devices) if not device.map]
        for key in empty if self.devices else ["devices"]:
            yield key, "is missing, so nothing is stored. List the device's points with: agewatch probe"

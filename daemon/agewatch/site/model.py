"""A site file, read and checked."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from agewatch.assets.model import Model
from agewatch.site.extensions import SiteExtension
from agewatch.site.settings import DaemonSettings, HttpSettings, InfluxSettings
from agewatch_drivers.errors import InputError, suggest
from agewatch_drivers.source import Source

AMBIENT = "ambient_c"


@dataclass(frozen=True)
class Site:
    path: Path
    daemon: DaemonSettings
    http: HttpSettings
    influxdb: InfluxSettings | None
    sources: list[Source]
    assets: dict[str, Model[Any, Any]]
    extensions: dict[str, SiteExtension] = field(default_factory=dict)

    @cached_property
    def ambient_sources(self) -> dict[str, str]:
        """For each asset that another's ambient sensor serves, that other asset."""
        return {
            name: source
            for name, model in self.assets.items()
            if (source := model.settings.ambient_from) and source != name and AMBIENT in model.channels
        }

    def asset(self, name: str) -> Model[Any, Any]:
        """Return the model of an asset that a user has named."""
        if name not in self.assets:
            raise InputError(f"{self.path}: has no asset {name}. {suggest(name, self.assets)}")
        return self.assets[name]

"""Parts that build on the assets' results, each with its own table in the site file."""

from typing import TYPE_CHECKING, Any, ClassVar

from agewatch.assets.display import Table
from agewatch_drivers.settings import Settings

if TYPE_CHECKING:
    from agewatch.outputs.influxdb.feed import Feed
    from agewatch.service.runtime import Runtime
    from agewatch.site.model import Site
    from agewatch.store.database import Store

# By table name. Each adds to the status in this order, and sees what those before it added.
EXTENSIONS = {
    "rating": "agewatch.rating.live:LiveRatings",
    "network": "agewatch.network.live:LiveNetwork",
    "alarms": "agewatch.alarms.live:LiveAlarms",
}
ALWAYS = ("rating", "alarms")
"""These run with their defaults when the site file does not have their table."""


class Extension:
    settings_type: ClassVar[type[Settings]]

    def __init__(self, settings: Any, site: "Site") -> None:
        """Raise SettingError for settings that do not fit the site."""
        self.settings = settings
        self.site = site

    def add_to_status(self, store: "Store", status: dict[str, Any]) -> None:
        """Called within a read transaction and off the event loop, with or without a running daemon."""

    def tables(self, status: dict[str, Any]) -> list[Table]:
        """Return what people see of its part of the status."""
        return []

    def feed(self, runtime: "Runtime") -> "Feed | None":
        """Return what it writes to InfluxDB."""
        return None

    async def run(self, runtime: "Runtime") -> None:
        """Work in the daemon until cancelled. After an error it is called again."""

"""The extensions that a site file can have tables for, and the half of one that works without a daemon."""

from typing import TYPE_CHECKING, Any, ClassVar

from agewatch.assets.display import Table
from agewatch.store.database import Store
from agewatch_drivers.plugins import offered
from agewatch_drivers.settings import Settings

if TYPE_CHECKING:
    from agewatch.site.model import Site

# By table name. Each adds to the status in this order, and sees what those before it added.
EXTENSIONS = {
    "rating": "agewatch.rating.live:LiveRatings",
    "network": "agewatch.network.live:LiveNetwork",
    "alarms": "agewatch.alarms.live:LiveAlarms",
    "scada": "agewatch.scada.live:LiveScada",
}
ALWAYS = ("rating", "alarms")
"""These run with their defaults when the site file does not have their table."""


def all_extensions() -> dict[str, str]:
    """Return `EXTENSIONS`, followed by those that other packages offer."""
    others = {name: place for name, place in offered("agewatch.extensions").items() if name not in EXTENSIONS}
    return EXTENSIONS | others


class SiteExtension:
    settings_type: ClassVar[type[Settings]]

    def __init__(self, settings: Any, site: "Site") -> None:
        """Raise SettingError for settings that do not fit the site."""
        self.settings = settings
        self.site = site

    def add_to_status(self, store: Store, status: dict[str, Any]) -> None:
        """Called within a read transaction and off the event loop, with or without a running daemon."""

    def tables(self, status: dict[str, Any]) -> list[Table]:
        """Return what people see of its part of the status."""
        return []

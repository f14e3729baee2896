"""What one connection leaves for the next. It is saved with the readings that it describes."""

from collections.abc import Iterable

import msgspec


class Memory(msgspec.Struct, omit_defaults=True):
    """A node is named by its key in `OpcUaSource.nodes`."""

    started: str = ""
    """The server's start time. After a restart, our subscription's id may be that of another client's."""
    namespaces: dict[int, str] = {}
    """The URI that each index in the map first stood for."""
    subscription: int | None = None
    layout: str = ""
    """A digest of what the subscription was made for."""
    keep_alive_s: float = 0
    sampling_s: float = 0
    """The longest time between two samples that the server has granted."""
    sequence: int = 0
    """The number of the last message that was taken."""
    unwatched: set[str] = set()
    """Nodes that the server has not yet agreed to watch."""
    unheard: set[str] = set()
    """Nodes whose first notification, which is no change, is still to come."""
    unqueued: set[str] = set()
    """Nodes of which the server keeps only the last change, and so never reports an overflow."""
    newest_us: dict[str, int] = {}
    """The time of each node's last notification."""
    missing_us: dict[str, int] = {}
    """For nodes whose history is still to be read, the time after which changes may be missing."""

    def miss(self, keys: Iterable[str]) -> None:
        for key in keys:
            if key in self.newest_us:
                self.missing_us.setdefault(key, self.newest_us[key])

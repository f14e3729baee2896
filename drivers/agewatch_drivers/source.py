"""What a source is, what it is given, and the loop that keeps it connected."""

import asyncio
import random
import time
from abc import abstractmethod
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field
from datetime import tzinfo
from typing import NamedTuple, Protocol

import structlog

from agewatch_drivers.readings import Batch, Reading, excerpt
from agewatch_drivers.settings import Settings, Zone
from agewatch_drivers.times import DAY_US, HOUR_US, SECOND_US, now_us, to_iso

log = structlog.get_logger()

FIRST_RETRY_S = 0.25
LAST_RETRY_S = 10.0
URGENT_MESSAGES = 10
"""A sink commits without delay once this many acknowledgements wait."""
UNSTABLE_DROPS = 5
STABLE_US = 900 * SECOND_US
"""A connection is unstable after `UNSTABLE_DROPS` drops, until it has gone this long without one."""
YEARS_OLD_US = 3 * 365 * DAY_US
"""A live message that is dated further back than this is more likely wrong than late."""


class Sink(Protocol):
    """Where sources put what they decode. Call it from the event loop only."""

    def submit(self, batch: Batch, committed: Callable[[], None] | None = None, messages: int = 0) -> None:
        """Queue a batch, and call `committed` once it is on disk. Batches are committed in order.

        `messages` is how many acknowledgements wait on it; a sender whose window is filling is served sooner.
        """

    async def commit(self, batch: Batch) -> None:
        """Queue a batch and return once it is on disk."""

    @property
    def full(self) -> bool:
        """Whether sources must stop reading."""

    async def room(self) -> None:
        """Return once the sink is not full."""

    async def recall(self, key: str) -> bytes | None:
        """Return the memo that an earlier batch saved under `key`."""


@dataclass
class Health:
    """How a connection is doing, for status and alarms."""

    name: str
    connected: bool = False
    problem: str | None = None
    since_us: int = field(default_factory=now_us)
    """When `connected` last changed."""
    drops: int = 0
    dropped_us: int = 0
    drop_advice: str = "Check the wiring, the network and the device."
    lacking: dict[tuple[str, str], str | None] = field(default_factory=dict)
    """By asset and channel: why messages have not given a mapped value, or None once one has."""
    old_times: str | None = None
    old_seen_us: int = 0

    @property
    def unstable(self) -> str | None:
        """Say that the connection keeps dropping, if it does."""
        if self.drops < UNSTABLE_DROPS or now_us() - self.dropped_us > STABLE_US:
            return None
        return f"the connection keeps dropping ({self.drops} times in a row). {self.drop_advice}"

    @property
    def notice(self) -> str | None:
        """Say that live messages are years old, if one was in the last hour."""
        return self.old_times if abs(now_us() - self.old_seen_us) < HOUR_US else None

    def note_old(self, reading: Reading) -> None:
        if not self.notice:
            self.old_times = (
                f"a live reading of {excerpt(reading.asset)} is dated {to_iso(reading.time_us)}, years ago. "
                "Check the device's clock, and that what is taken for the time is not a counter"
            )
            log.warning("old times", source=self.name, problem=self.old_times)
        self.old_seen_us = now_us()

    def count_drop(self) -> None:
        self.drops = 1 if now_us() - self.dropped_us > STABLE_US else self.drops + 1
        self.dropped_us = now_us()

    def up(self) -> None:
        if not self.connected:
            self.connected, self.problem, self.since_us = True, None, now_us()
            log.info("connected", to=self.name)

    def partly(self, problem: str | None) -> None:
        """Say that the connection works, and what is wrong with a device behind it, if anything is."""
        self.up()
        if problem != self.problem:
            self.problem = problem
            if problem:
                log.warning("partly unavailable", to=self.name, problem=problem)
            else:
                log.info("fully available", to=self.name)

    def down(self, problem: str) -> None:
        if self.connected:
            self.connected, self.since_us = False, now_us()
        if problem != self.problem:
            self.problem = problem
            log.warning("unavailable, will keep trying", to=self.name, problem=problem)


class Probe(NamedTuple):
    """Someone who only looks at a source. The source must then leave no trace on a broker or a device."""

    show: Callable[[str, Batch, Sequence[str]], None]
    """Takes what arrived, what it became, and why parts of it became nothing."""
    topics: Sequence[str] = ()
    """MQTT topic filters to listen to beside the source's own."""


@dataclass(frozen=True)
class Context:
    """What a running source is given."""

    sink: Sink
    health: Health
    site: str
    zone: tzinfo
    assets: Collection[str] = ()
    """The site's asset ids, by which the start of a line is found in noise."""
    probe: Probe | None = None
    offer: Callable[[str, str, str], None] | None = None
    """For a probe: takes the keys of a device, the keys of a point that it offers, and a remark on that point."""


class Target(NamedTuple):
    """An asset, and perhaps a channel, that a source's settings name at `key`. The site file is checked for them."""

    key: str
    asset: str
    channel: str | None = None


class Source(Settings):
    """One `[[sources]]` table, and the way to run it."""

    kind: str
    protocol: str
    name: str | None = None
    timezone: Zone | None = None
    """For times without an offset, where the device's zone is not the site's."""

    @property
    def label(self) -> str:
        """The source's name in logs and status. It holds no secret."""
        return self.name or self.address

    @property
    @abstractmethod
    def address(self) -> str: ...

    def claim(self, site: str) -> str:
        """Describe what this source holds alone. Two sources with the same claim are refused."""
        return self.address

    def targets(self) -> Iterable[Target]:
        return ()

    def promised(self) -> Iterable[Target]:
        """Yield the assets and channels that should keep delivering. Those that never do raise an alarm."""
        return self.targets()

    @property
    def takes_any_asset(self) -> bool:
        """Whether messages can bring a stream of readings for an asset that the settings do not name."""
        return False

    def loose_channels(self) -> Iterable[tuple[str, str]]:
        """Yield the key and name of each channel whose asset only messages name. Some asset must have it."""
        return ()

    def cautions(self) -> Iterable[tuple[str, str]]:
        """Yield the key of each setting that is valid but often misreads a device, and the rest of a sentence on it."""
        return ()

    @abstractmethod
    async def run(self, context: Context) -> None:
        """Connect, call `context.health.up()`, and feed the sink until the connection fails with an OSError."""


def describe(error: BaseException) -> str:
    return str(error) or type(error).__name__


async def keep_running(source: Source, context: Context) -> None:
    """Run a source until cancelled, starting it again with back-off whatever ends it."""
    delay = FIRST_RETRY_S
    while True:
        started = time.monotonic()
        try:
            await source.run(context)
            problem = "the connection ended"
        except Exception as error:
            problem = describe(error)
            if not isinstance(error, OSError) and problem != context.health.problem:
                log.exception("source failed", source=source.label)
        if context.health.connected:
            context.health.count_drop()
        context.health.down(problem)
        if time.monotonic() - started > 2 * LAST_RETRY_S:
            delay = FIRST_RETRY_S
        await asyncio.sleep(delay * random.uniform(0.75, 1))
        delay = min(2 * delay, LAST_RETRY_S)

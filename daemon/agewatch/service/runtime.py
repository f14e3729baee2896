"""The part of the daemon that lives as long as one reading of the site file: the ledger and the outputs."""

import asyncio
import time
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import msgspec
import structlog

from agewatch.extension import Extension
from agewatch.ledger import filing
from agewatch.ledger.faults import FUTURE
from agewatch.ledger.keeper import Ledger, Turn
from agewatch.logs import RejectLog
from agewatch.outputs.influxdb.feed import AssetFeed, Feed
from agewatch.outputs.influxdb.health import HealthFeed
from agewatch.outputs.influxdb.publisher import Publisher
from agewatch.service.containment import ContainedFeed, keep_restarting
from agewatch.service.intake import Intake
from agewatch.service.sources import Sources
from agewatch.service.worker import Worker
from agewatch.site.model import Site
from agewatch.status import HEALTH_MEMO, Status, destination, site_status
from agewatch.store.database import Store, StoreUnavailableError
from agewatch_drivers.source import Health
from agewatch_drivers.times import now_us, to_iso
from agewatch_drivers.waiting import within

log = structlog.get_logger()

T = TypeVar("T")

# Other processes add readings without telling us.
_POLL_S = 1.0
# A turn costs much the same for one new reading an asset as for many, so under load the turns are spaced out.
_REST_FACTOR = 30
_LONGEST_CYCLE_S = 1.7
_CLOCK_STEP_S = 60


class Runtime:
    """The `Host` of the extensions and the page."""

    def __init__(self, site: Site, intake: Intake, sources: Sources, keeper: Worker, reader: Worker) -> None:
        self.site = site
        self.ledger = Ledger(keeper.store, site, keep_recent=site.influxdb is not None)
        self.listeners: list[Callable[[Turn], None]] = []
        self.last_turn = time.monotonic()
        self._intake = intake
        self._sources = sources
        self._keeper = keeper
        self._reader = reader
        self._rejects = RejectLog()
        self._health = Health("ledger", connected=True)
        self._saved_health = b""
        self._adopted = False
        self._clock_offset = time.time() - time.monotonic()
        self._extensions = {name: part for name, part in site.extensions.items() if isinstance(part, Extension)}
        self.publisher = None
        if site.influxdb:
            feeds: list[Feed] = [AssetFeed(self.ledger)]
            feeds.append(ContainedFeed(HealthFeed(self.ledger), "health for InfluxDB", self.ledger.faults))
            for name, extension in self._extensions.items():
                with self.ledger.faults.contain(part := f"{name} for InfluxDB"):
                    if feed := extension.feed(self):
                        feeds.append(ContainedFeed(feed, part, self.ledger.faults))
            self.publisher = Publisher(site.influxdb, destination(site), feeds, keeper.store, keeper)

    async def work(self, call: Callable[[Store], T]) -> T:
        return await self._keeper(partial(call, self._keeper.store))

    async def read(self, call: Callable[[Store], T]) -> T:
        return await self._reader(partial(call, self._reader.store))

    async def status(self) -> Status:
        health, found = self.health(), self.ledger.faults
        return await self.read(partial(site_status, site=self.site, health=health, wait=False, found=found))

    def health(self) -> dict[str, Any]:
        publisher = self.publisher
        return {
            "sources": [_described_source(health) for health in self._sources.health],
            "store": _described(self._health if self._intake.health.connected else self._intake.health),
            "influxdb": publisher
            and _described(publisher.health) | {"refused_points": publisher.dropped, "notes": list(publisher.notes)},
            "faults": [fault.described() for fault in self.ledger.faults.listed()],
        }

    async def start(self) -> None:
        """Take the first turn, so that the first status is not one of settings that no longer hold."""
        await self._turn()

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._keep_ledger())
            if self.publisher:
                tasks.create_task(keep_restarting("influxdb", self.publisher.run, self.ledger.faults))
            for name, extension in self._extensions.items():
                if type(extension).run is not Extension.run:
                    tasks.create_task(keep_restarting(name, partial(extension.run, self), self.ledger.faults))

    async def _keep_ledger(self) -> None:
        while True:
            started = time.monotonic()
            if not (await self._turn()).more:
                took_s = time.monotonic() - started
                await asyncio.sleep(min(_REST_FACTOR * took_s, _LONGEST_CYCLE_S - 2 * took_s))
                await within(_POLL_S, self._intake.arrived.wait())

    async def _turn(self) -> Turn:
        self._intake.arrived.clear()
        try:
            turn = await self._keeper(partial(self._step, msgspec.json.encode(self.health())))
            self._health.up()
        except StoreUnavailableError as error:
            self._health.down(str(error))
            turn = Turn()
        self.last_turn = time.monotonic()
        self._rejects.add(turn.rejected)
        if turn.changed and self.publisher:
            self.publisher.wake.set()
        for listener in self.listeners:
            with self.ledger.faults.contain(f"{getattr(listener, '__module__', 'extension')} listener"):
                listener(turn)
        return turn

    def _step(self, health: bytes) -> Turn:
        store = self._keeper.store
        if not self._adopted:
            self.ledger.adopt()
            self._adopted = True
        turn = self.ledger.step()
        offset = time.time() - time.monotonic()
        if offset - self._clock_offset > _CLOCK_STEP_S and not turn.more:
            count = filing.readmit(store, self.site, future=True)
            log.warning("the clock stepped forward", to=to_iso(now_us()), readmitted=count)
            for name in self.site.assets:
                self.ledger.faults.clear(FUTURE, name)
            self._clock_offset = offset
        self._clock_offset = min(offset, self._clock_offset)
        if health != self._saved_health:
            with store.writing():
                store.remember(HEALTH_MEMO, health)
            self._saved_health = health
        if not turn.changed and not turn.more:
            store.give_back_space()
        return turn


def _described(health: Health) -> dict[str, Any]:
    return {
        "name": health.name,
        "connected": health.connected,
        "problem": health.problem,
        "since": to_iso(health.since_us),
    }


def _described_source(health: Health) -> dict[str, Any]:
    lacking = [
        {"asset": asset, "channel": channel, "hint": hint}
        for (asset, channel), hint in health.lacking.items()
        if hint is not None
    ]
    problem = "; ".join(filter(None, (health.problem, health.notice if health.connected else None))) or None
    return _described(health) | {"problem": problem, "unstable": health.unstable, "lacking": lacking}

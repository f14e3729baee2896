"""The task that keeps InfluxDB up to date."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import Any

import structlog

from agewatch.outputs.influxdb import leftovers
from agewatch.outputs.influxdb.clients import Client, connect
from agewatch.outputs.influxdb.delivery import Outcome, RefusedError, deliver
from agewatch.outputs.influxdb.feed import AssetFeed, Erasure, Feed, Parcel
from agewatch.outputs.influxdb.leftovers import Leftover, Leftovers
from agewatch.outputs.influxdb.lines import made_distinct
from agewatch.outputs.influxdb.roster import Roster
from agewatch.outputs.influxdb.settling import Settling
from agewatch.outputs.influxdb.sweeping import Swept, sweep
from agewatch.site.settings import InfluxSettings
from agewatch.store import cursors
from agewatch.store.cursors import DESTINATION_MEMO
from agewatch.store.database import Store, StoreUnavailableError
from agewatch.store.schema import BEGINNING_US
from agewatch_drivers.readings import excerpt
from agewatch_drivers.source import FIRST_RETRY_S, LAST_RETRY_S, Health, describe
from agewatch_drivers.times import now_us
from agewatch_drivers.waiting import within

log = structlog.get_logger()

_POLL_S = 2.0
_PROBE_S = 30.0
_QUIET_S = 60.0
_SWEEP_ATTEMPTS = 3

_WRITE_ONCE = (
    "InfluxDB 3 deletes nothing and may keep either version of a point that is written twice, so points wait {:g} s "
    "for the other readings of their time. Later readings and new settings may leave outdated points in it."
)
_OVERWRITTEN = "InfluxDB 3 cannot be corrected in place. For a right history, publish to a new bucket."


class Publisher:
    def __init__(
        self,
        settings: InfluxSettings,
        destination: bytes,
        feeds: Sequence[Feed],
        store: Store,
        work: Callable[[Callable[[], Any]], Awaitable[Any]],
    ) -> None:
        """`work` runs a call on the thread that owns `store` and the feeds."""
        self.health = Health(settings.url)
        self.dropped = 0
        """The points that InfluxDB has refused for good since the start."""
        self.wake = asyncio.Event()
        self.idle = False
        """Whether the last look at the feeds found nothing to write."""
        self.notes: list[str] = []
        """Sentences for operators on where InfluxDB may differ from the store."""
        self._settings = settings
        self._destination = destination
        self._asset_feeds = [feed for feed in feeds if isinstance(feed, AssetFeed)]
        self._rosters = [Roster(feed.ledger) for feed in self._asset_feeds]
        self._feeds = [*self._rosters, *feeds]
        self._store = store
        self._work = work
        self._quiet_until: dict[str, float] = {}
        self._write_once = False
        self._leftovers: Leftovers | None = None
        self._expired_us = -math.inf
        self._failed_sweeps = 0

    async def run(self) -> None:
        client, delay, probe_at = connect(self._settings), FIRST_RETRY_S, 0.0
        try:
            while True:
                self.wake.clear()
                try:
                    if await self._work(self._follow_destination):
                        probe_at = 0.0
                    if time.monotonic() >= probe_at:
                        await self._probe(client)
                    if busy := await self._publish(client) or time.monotonic() >= probe_at:
                        probe_at, delay = time.monotonic() + _PROBE_S, FIRST_RETRY_S
                        self.health.up()
                except (OSError, StoreUnavailableError) as error:
                    if isinstance(error, OSError):
                        self.health.down(self._without_secrets(describe(error)))
                    await asyncio.sleep(max(delay, error.wait_s if isinstance(error, RefusedError) else 0))
                    delay, probe_at = min(2 * delay, LAST_RETRY_S), 0.0
                    continue
                self.idle = not busy
                if not busy:
                    # The retention may be longer by the time that more history comes.
                    self._expired_us = -math.inf
                    await within(_POLL_S, self.wake.wait())
        finally:
            await client.close()

    def _follow_destination(self) -> bool:
        """Start from the beginning if the cursors are another database's, or `republish` has asked for that."""
        if self._leftovers is None:
            self._show(leftovers.load(self._store, self._destination))
        if changed := self._store.recall(DESTINATION_MEMO) != self._destination:
            self._rewind(emptied=False)
        return changed

    def _rewind(self, *, emptied: bool = True) -> None:
        kept = {} if emptied else self._leftovers or {}
        with self._store.writing():
            for feed in self._feeds:
                feed.rewind()
            # What kept them from being deleted may be gone.
            for asset in kept:
                cursors.erase_if_sent(self._store, asset, BEGINNING_US)
            leftovers.save(self._store, self._destination, kept)
            self._store.remember(DESTINATION_MEMO, self._destination)
        self._expired_us = -math.inf
        self._show(kept)

    def _adapt(self, generation: int) -> None:
        if self._write_once != (generation == 3):
            self._write_once = generation == 3
            for feed in self._asset_feeds:
                feed.settling = Settling(self._settings.settle.total_seconds()) if self._write_once else None
        for roster in self._rosters:
            roster.policy = self._settings.retention_policy or ("autogen" if self._write_once else "")
        self._show(self._leftovers or {})

    def _show(self, found: Leftovers) -> None:
        general = [_WRITE_ONCE.format(self._settings.settle.total_seconds())] if self._write_once else []
        self._leftovers, self.notes = found, general + leftovers.notes(found)

    async def _probe(self, client: Client) -> None:
        await client.identify()
        await self._work(partial(self._adapt, client.generation))
        reply = await client.probe()
        if reply.status == 404 and "database not found" in reply.text:
            # In this order, a crash in between cannot leave an empty database that counts as written.
            await self._work(self._rewind)
            if (reply := await client.create()).ok:
                log.info("created the database", database=self._settings.destination)
            else:
                raise RefusedError(reply)
        # Some servers find an empty write malformed, which still shows that they are there.
        if not reply.ok and reply.status not in (400, 413, 422):
            raise RefusedError(reply)

    async def _publish(self, client: Client) -> bool:
        """Send one parcel from each feed, and return whether there was any."""
        busy = False
        for feed in self._feeds:
            parcel: Parcel | None = await self._work(feed.take)
            if parcel is None:
                continue
            lines = made_distinct(parcel.lines, now_us()) if parcel.restates and self._write_once else parcel.lines
            outcome = await self._deliver(client, lines)
            if parcel.erasures:
                await self._clean_up(client, parcel, outcome)
            if outcome.dropped:
                self.dropped += outcome.dropped
                self._warn("InfluxDB refused points for good; they stay in the store", outcome.why)
            await self._work(parcel.delivered)
            busy = True
        return busy

    async def _deliver(self, client: Client, lines: list[bytes]) -> Outcome:
        try:
            outcome = await deliver(client, lines, self._expired_us)
        except RefusedError as error:
            if error.reply.status == 404:
                # Whatever is created in its place will be empty.
                await self._work(self._rewind)
            raise
        self._expired_us = outcome.expired_us
        return outcome

    async def _clean_up(self, client: Client, parcel: Parcel, outcome: Outcome) -> None:
        """Remove what a parcel has outdated, and note what stays. A crash in between is mended by the same parcel."""
        found, deleted = dict(self._leftovers or {}), False
        for erasure in parcel.erasures:
            swept = await self._sweep(client, erasure, outcome)
            deleted |= swept.deleted
            asset = erasure.tags["asset"]
            if left := leftovers.after_search(
                found.pop(asset, None), erasure.first_us, erasure.last_us, swept.leftover
            ):
                found[asset] = left
            if swept.leftover:
                self._warn("outdated points may remain in InfluxDB", f"{asset}: {swept.leftover.why}")
        if deleted:
            await self._deliver(client, parcel.lines)
        if found != self._leftovers:
            await self._work(partial(self._save_leftovers, found))
        self._failed_sweeps = 0

    async def _sweep(self, client: Client, erasure: Erasure, outcome: Outcome) -> Swept:
        if self._write_once:
            return Swept(False, Leftover(erasure.first_us, erasure.last_us, _OVERWRITTEN))
        try:
            return await sweep(client, erasure, outcome.refused_until_us)
        except OSError as error:
            # Tidying is worth a few attempts, but must not hold up new points for good.
            self._failed_sweeps += 1
            forbidden = isinstance(error, RefusedError) and error.reply.status in (401, 403, 404, 405, 501)
            if self._failed_sweeps < _SWEEP_ATTEMPTS and not forbidden:
                raise
            why = (
                f"Reading or deleting them failed ({self._without_secrets(describe(error))}). Mend that and republish."
            )
            # Some of its DELETEs may have been carried out.
            return Swept(True, Leftover(erasure.first_us, erasure.last_us, why))

    def _save_leftovers(self, found: Leftovers) -> None:
        with self._store.writing():
            leftovers.save(self._store, self._destination, found)
        self._show(found)

    def _warn(self, event: str, why: str) -> None:
        if time.monotonic() >= self._quiet_until.get(event, 0):
            self._quiet_until[event] = time.monotonic() + _QUIET_S
            log.warning(event, why=excerpt(self._without_secrets(why)), refused_points=self.dropped)

    def _without_secrets(self, text: str) -> str:
        for secret in (self._settings.token, self._settings.password):
            if secret:
                text = text.replace(secret.get_secret_value(), "***")
        return text

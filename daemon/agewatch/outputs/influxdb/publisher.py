"""The task that keeps InfluxDB up to date."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from typing import Any

import structlog

from agewatch.outputs.influxdb.clients import Client, connect
from agewatch.outputs.influxdb.delivery import RefusedError, deliver
from agewatch.outputs.influxdb.feed import Feed, Parcel
from agewatch.site.settings import InfluxSettings
from agewatch.store.cursors import DESTINATION_MEMO
from agewatch.store.database import Store, StoreUnavailableError
from agewatch_drivers.readings import excerpt
from agewatch_drivers.source import FIRST_RETRY_S, LAST_RETRY_S, Health, describe
from agewatch_drivers.waiting import within

log = structlog.get_logger()

_POLL_S = 2.0
_PROBE_S = 30.0
_QUIET_S = 60.0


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
        self._settings = settings
        self._destination = destination
        self._feeds = feeds
        self._store = store
        self._work = work
        self._quiet_until: dict[str, float] = {}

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
                    await within(_POLL_S, self.wake.wait())
        finally:
            await client.close()

    def _follow_destination(self) -> bool:
        """Start from the beginning if the cursors are another database's, or `republish` has asked for that."""
        if changed := self._store.recall(DESTINATION_MEMO) != self._destination:
            self._rewind()
        return changed

    def _rewind(self) -> None:
        with self._store.writing():
            for feed in self._feeds:
                feed.rewind()
            self._store.remember(DESTINATION_MEMO, self._destination)

    async def _probe(self, client: Client) -> None:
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
            for erasure in parcel.erasures:
                reply = await client.erase(erasure)
                if reply.status == 429 or (reply.status >= 500 and reply.status != 501):
                    raise RefusedError(reply)
                if not reply.ok:
                    self._warn("could not delete outdated points; they are overwritten where possible", reply.text)
            try:
                outcome = await deliver(client, parcel.lines)
            except RefusedError as error:
                if error.reply.status == 404:
                    # Whatever is created in its place will be empty.
                    await self._work(self._rewind)
                raise
            if outcome.dropped:
                self.dropped += outcome.dropped
                self._warn("InfluxDB refused points for good; they stay in the store", outcome.why)
            await self._work(parcel.delivered)
            busy = True
        return busy

    def _warn(self, event: str, why: str) -> None:
        if time.monotonic() >= self._quiet_until.get(event, 0):
            self._quiet_until[event] = time.monotonic() + _QUIET_S
            log.warning(event, why=excerpt(self._without_secrets(why)), refused_points=self.dropped)

    def _without_secrets(self, text: str) -> str:
        for secret in (self._settings.token, self._settings.password):
            if secret:
                text = text.replace(secret.get_secret_value(), "***")
        return text

"""Group commit: the sink that sources feed.

Whatever comes while one commit runs goes into the next. If a commit fails, as on a full disk, the same batch is tried
until it works; nothing is acknowledged meanwhile, the queue fills, and the sources stop reading.
"""

import asyncio
from collections.abc import Callable
from functools import partial

from agewatch.service.worker import Worker
from agewatch.store import inbox
from agewatch.store.database import StoreUnavailableError
from agewatch_drivers.readings import Batch
from agewatch_drivers.source import URGENT_MESSAGES, Health
from agewatch_drivers.times import now_us

QUEUE_READINGS = 10_000
QUEUE_MESSAGES = 10_000
# Each commit costs a sync. After one, a trickle may gather for a moment, but a sender is served before its window
# (20 messages in Mosquitto) is full.
_GATHER_S = 0.05
_RETRY_S = 1.0


class Intake:
    def __init__(self, worker: Worker) -> None:
        self.health = Health("store", connected=True)
        self.arrived = asyncio.Event()
        """Set after each commit."""
        self._worker = worker
        self._batch = Batch()
        self._callbacks: list[Callable[[], None]] = []
        self._messages = 0
        self._waiting = asyncio.Event()
        self._urgent = asyncio.Event()
        self._room = asyncio.Event()
        self._room.set()

    @property
    def full(self) -> bool:
        return not self._room.is_set()

    async def room(self) -> None:
        await self._room.wait()

    def submit(self, batch: Batch, committed: Callable[[], None] | None = None, messages: int = 0) -> None:
        queued = self._batch
        queued.readings += batch.readings
        if batch.rejected or batch.memos:
            queued.rejected += batch.rejected
            queued.memos |= batch.memos
        if committed:
            self._callbacks.append(committed)
        self._messages += messages
        self._waiting.set()
        if len(queued) >= QUEUE_READINGS or self._messages >= QUEUE_MESSAGES:
            self._room.clear()
        if self._messages >= URGENT_MESSAGES or self.full:
            self._urgent.set()

    async def commit(self, batch: Batch) -> None:
        done = asyncio.Event()
        self.submit(batch, done.set, URGENT_MESSAGES)
        await done.wait()

    async def recall(self, key: str) -> bytes | None:
        # A memo that is still in the queue is newer than the stored one.
        await self.commit(Batch())
        return await self._worker(partial(self._worker.store.recall, key))

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        while True:
            await self._waiting.wait()
            batch, callbacks = self._batch, self._callbacks
            self._batch, self._callbacks, self._messages = Batch(), [], 0
            self._waiting.clear()
            self._urgent.clear()
            self._room.set()
            if batch:
                await self._append(batch)
                self.arrived.set()
            for callback in callbacks:
                callback()
            timer = loop.call_later(_GATHER_S, self._urgent.set)
            await self._urgent.wait()
            timer.cancel()

    async def _append(self, batch: Batch) -> None:
        while True:
            try:
                await self._worker(partial(inbox.append, self._worker.store, batch, now_us()))
            except StoreUnavailableError as error:
                self.health.down(f"{error} Nothing is acknowledged until then.")
                await asyncio.sleep(_RETRY_S)
            else:
                self.health.up()
                return

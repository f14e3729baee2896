"""Running one source without a daemon."""

import asyncio
import contextlib
import tomllib
from datetime import UTC

from agewatch_drivers.readings import Batch
from agewatch_drivers.registry import source_class
from agewatch_drivers.source import Context, Health, keep_running


def source_of(toml):
    table = tomllib.loads(toml)
    return source_class(table).model_validate(table)


class Bench:
    """A sink that keeps what it is given."""

    full = False

    def __init__(self, assets=()):
        self.batch = Batch()
        self.health = Health("bench")
        self.context = Context(self, self.health, "site", UTC, assets)

    def submit(self, batch, committed=None, messages=0):
        self.batch.readings += batch.readings
        self.batch.rejected += batch.rejected
        self.batch.memos |= batch.memos
        if committed:
            committed()

    async def commit(self, batch):
        self.submit(batch)

    async def room(self):
        pass

    async def recall(self, key):
        return self.batch.memos.get(key)

    @property
    def values(self):
        return [(reading.channel, reading.value) for reading in self.batch.readings]

    @property
    def reasons(self):
        return [item.reason for item in self.batch.rejected]

    def running(self, source):
        return background(keep_running(source, self.context))

    async def until(self, condition):
        try:
            async with asyncio.timeout(60):
                while not condition():
                    await asyncio.sleep(0.005)
        except TimeoutError:
            raise AssertionError(f"timed out with {self.health}, {self.values[-9:]}, {self.reasons[-9:]}") from None


@contextlib.asynccontextmanager
async def background(work):
    task = asyncio.create_task(work)
    try:
        yield
    finally:
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task

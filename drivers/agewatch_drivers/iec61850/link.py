"""One association with a device. open61850 blocks, so each call gets a thread that a stop does not wait for."""

import asyncio
import contextlib
from collections import deque
from collections.abc import AsyncIterator, Callable
from concurrent.futures import Future
from typing import TypeVar

from open61850.data import IECData
from open61850.mms import (
    DataAccessError,
    InformationReport,
    MmsClient,
    MmsProtocolError,
    MmsReject,
    MmsType,
    ObjectName,
    ServiceError,
    is_report,
)
from open61850.mms.types import label

from agewatch_drivers.threads import DetachedExecutor

T = TypeVar("T")
Leaves = dict[str, IECData]
"""Attributes by their paths, as in TR1MON/STMP1.MX.Tmp.mag.f."""

REFUSALS = DataAccessError, ServiceError, MmsReject
"""The device said no, and the link is still good."""
_MOST_WAITING = 10_000
_LISTING_TIMEOUTS = 30


def name_of(path: str) -> ObjectName:
    domain, _, item = path.partition("/")
    return ObjectName(item.replace(".", "$"), domain)


def path_of(name: ObjectName) -> str:
    return str(name).replace("$", ".")


@contextlib.asynccontextmanager
async def connected(host: str, port: int, timeout_s: float) -> AsyncIterator["Link"]:
    opening = DetachedExecutor().submit(MmsClient.connect, host, port, timeout=timeout_s)
    try:
        yield Link(await _outcome(opening, timeout_s))
    finally:
        # A connection that is still being made is closed as soon as it is there.
        opening.add_done_callback(_close)


def _close(opening: Future[MmsClient]) -> None:
    if not opening.cancelled() and not opening.exception():
        DetachedExecutor().submit(opening.result().close)


async def _outcome(call: Future[T], timeout_s: float) -> T:
    try:
        async with asyncio.timeout(timeout_s):
            return await asyncio.wrap_future(call)
    except TimeoutError:
        raise OSError("the device does not answer. Check url and the network") from None
    except (MmsProtocolError, ValueError, LookupError) as error:
        raise ConnectionError(f"an answer cannot be read ({error})") from None


class Link:
    def __init__(self, client: MmsClient) -> None:
        self.reports = deque[InformationReport]()
        self._client = client
        self._types: dict[str, MmsType] = {}
        self._loop = asyncio.get_running_loop()
        self._news = asyncio.Event()
        client.add_report_listener(self._receive)
        DetachedExecutor().submit(client.wait_closed).add_done_callback(lambda _: self._wake())

    async def wait_for_reports(self, seconds: float) -> bool:
        """Return whether `reports` has any, as soon as it has or after so long."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while not self.reports and self._client.is_connected:
                    await self._news.wait()
                    self._news.clear()
        if not self.reports and not self._client.is_connected:
            raise ConnectionError(str(self._client.wait_closed(0)))
        return bool(self.reports)

    async def names(self, object_class: int, domain: str | None = None) -> list[str]:
        return await self._call(lambda: self._client.get_name_list(object_class, domain), _LISTING_TIMEOUTS)

    async def members(self, data_set: str) -> list[str]:
        names = await self._call(lambda: self._client.get_data_set_members(name_of(data_set)))
        return [path_of(name) for name in names]

    async def type_of(self, path: str) -> MmsType:
        if path not in self._types:
            self._types[path] = await self._call(lambda: self._client.get_type(name_of(path)))
        return self._types[path]

    async def read(self, path: str) -> Leaves:
        """Return everything under a path, read at one instant, or nothing if the device refuses."""
        try:
            shape = await self.type_of(path)
            return dict(label(await self._call(lambda: self._client.read(name_of(path))), shape, path))
        except REFUSALS:
            return {}

    async def write(self, path: str, value: IECData) -> str | None:
        """Return the device's refusal, if there is one."""
        try:
            await self._call(lambda: self._client.write(name_of(path), value))
        except REFUSALS as refusal:
            return str(refusal)
        return None

    async def _call(self, call: Callable[[], T], timeouts: int = 1) -> T:
        return await _outcome(DetachedExecutor().submit(call), timeouts * self._client.request_timeout)

    def _receive(self, message: InformationReport) -> None:
        """Runs on the library's thread, which closes the connection on an OSError. The device keeps the rest."""
        if len(self.reports) >= _MOST_WAITING:
            raise OSError("reports come faster than they can be stored")
        if is_report(message):
            self.reports.append(message)
            self._wake()

    def _wake(self) -> None:
        with contextlib.suppress(RuntimeError):  # The loop has been closed.
            self._loop.call_soon_threadsafe(self._news.set)

"""The loop of one connection."""

import asyncio
import time
from collections.abc import Sequence

import msgspec
from asyncua import ua

from agewatch_drivers.opcua import history
from agewatch_drivers.opcua.browse import offer_variables
from agewatch_drivers.opcua.memory import Memory
from agewatch_drivers.opcua.nodes import escaped
from agewatch_drivers.opcua.session import SHORTEST_LIFE_S, RefusedError, Session
from agewatch_drivers.opcua.source import OpcUaSource
from agewatch_drivers.opcua.subscription import START_TIME, EndedError, Subscription
from agewatch_drivers.opcua.values import Value, decode
from agewatch_drivers.source import Context
from agewatch_drivers.station.feed import Feed
from agewatch_drivers.station.memos import decode_memo

_NAMESPACES = ua.NodeId(ua.ObjectIds.Server_NamespaceArray)


class Reader:
    def __init__(self, source: OpcUaSource, session: Session, feed: Feed, context: Context) -> None:
        self._source, self._session, self._feed, self._context = source, session, feed, context
        self._memo_key = f"opcua/{source.claim(context.site)}"
        self._memory = Memory()
        self._nodes: dict[str, ua.NodeId] = {}
        self._unplaced: dict[str, str] = {}
        """Why each of the other nodes cannot be asked for."""
        self._differing: dict[str, tuple[Value, float]] = {}
        """For nodes whose answers differ from their last notification: that one, and since when."""

    async def run(self) -> None:
        self._memory = decode_memo(await self._context.sink.recall(self._memo_key), Memory)
        for times in self._memory.newest_us, self._memory.missing_us:
            for key in times.keys() - self._source.nodes.keys():
                del times[key]
        started, namespaces = await self._session.read([START_TIME, _NAMESPACES])
        self._nodes, self._unplaced = self._place(_uris(namespaces))
        if self._context.probe:
            remark = await offer_variables(self._session, self._feed, _uris(namespaces))
            while True:
                await self._only_read(remark)
        subscription = Subscription(self._source, self._session, self._feed, self._memory, self._nodes)
        await subscription.resume(decode(started))
        while True:
            await self._commit()
            await self._subscribe(subscription)
            try:
                await self._follow(subscription)
            except EndedError as why:
                await subscription.delete(str(why))
                # A server that ends each subscription at once must not leave us without values, or in a busy loop.
                await self._refresh()
                await asyncio.sleep(self._source.interval.total_seconds())

    async def _subscribe(self, subscription: Subscription) -> None:
        while self._memory.subscription is None:
            try:
                await subscription.create()
            except RefusedError as error:
                await self._only_read(f"values are read only at each refresh: to a subscription, {error}")
        await subscription.watch()
        await self._commit()

    async def _only_read(self, problem: str | None) -> None:
        await self._refresh(problem)
        await self._commit()
        await asyncio.sleep(min(self._source.refresh.total_seconds(), SHORTEST_LIFE_S / 2))

    async def _follow(self, subscription: Subscription) -> None:
        refresh_s = self._source.refresh.total_seconds()
        due, self._differing = time.monotonic() + refresh_s, {}
        while True:
            if await subscription.receive():
                await self._commit()
            # Queued changes come first at a start, but a server that always has more must not hold off every refresh.
            if time.monotonic() < due and (subscription.has_backlog or not subscription.wants_refresh):
                continue
            due, subscription.wants_refresh = time.monotonic() + refresh_s, False
            await subscription.watch()
            await self._fill_gaps()
            answers = await self._refresh(refusals=subscription.refusals)
            await self._commit()
            if not subscription.has_backlog:
                self._check_notified(answers, subscription.latest)

    async def _refresh(self, problem: str | None = None, refusals: dict[str, str] | None = None) -> dict[str, Value]:
        self._feed.asking()
        namespaces, *found = await self._session.read([_NAMESPACES, *self._nodes.values()])
        if self._place(_uris(namespaces))[0] != self._nodes:
            raise ConnectionError("the server's namespaces have changed")
        answers = dict(zip(self._nodes, map(decode, found), strict=True))
        problems = [problem, min(self._unplaced.values(), default=None)]
        for key, answer in answers.items():
            self._feed.answer(key, answer.value, answer.bad)
        if refusals and (unwatched := [key for key in refusals if not answers[key].bad]):
            problems.append(f"the server reports no changes of {unwatched[0]} ({refusals[unwatched[0]]})")
        self._feed.answered("; ".join(filter(None, problems)) or None)
        return answers

    def _place(self, uris: Sequence[str]) -> tuple[dict[str, ua.NodeId], dict[str, str]]:
        """Return the server's id for each node that has one, and why the others have none."""
        nodes, unplaced, known = {}, {}, {}
        for key, node in self._source.nodes.items():
            index = node.index_in(uris)
            if index is None:
                unplaced[key] = f"the server has no namespace {node.namespace}"
                continue
            if isinstance(node.namespace, int):
                uri, first = uris[index] if index < len(uris) else "", self._memory.namespaces.get(index)
                known[index] = uri or first or ""
                if first and first != uri and first in uris:
                    # The same id may exist in the namespace that took this index, and be another quantity.
                    known[index] = first
                    unplaced[key] = f"ns={index} was {first}, which has moved. Write nsu={escaped(first)} in its place"
                    continue
            nodes[key] = ua.NodeId(node.identifier, index)
        self._memory.namespaces = known
        return nodes, unplaced

    def _check_notified(self, answers: dict[str, Value], latest: dict[str, Value]) -> None:
        """Raise EndedError if a node has changed long ago, and the subscription has not said so."""
        memory, now, before = self._memory, time.monotonic(), self._differing
        patience_s = self._source.timeout.total_seconds() + memory.keep_alive_s + memory.sampling_s
        self._differing = {}
        for key, answer in answers.items():
            if answer.bad or key in memory.unwatched:
                continue
            # A subscription that was taken over has said nothing yet of a steady node.
            last = latest.setdefault(key, answer)
            if last.bad or repr(last.value) != repr(answer.value):
                self._differing[key] = before[key] if key in before and before[key][0] is last else (last, now)
                if now - self._differing[key][1] > patience_s:
                    raise EndedError(f"the subscription fell silent on {key}")

    async def _fill_gaps(self) -> None:
        missing_us = self._memory.missing_us
        for key in sorted(missing_us.keys() & self._nodes.keys() - self._memory.unwatched):
            if self._source.clock == "device":
                async for page in history.pages(self._session, self._nodes[key], missing_us[key]):
                    for past in page:
                        self._feed.event(key, past.value, past.time_us, past.bad, buffered=True)
                        missing_us[key] = past.time_us or missing_us[key]
                    await self._commit()
            del missing_us[key]

    async def _commit(self) -> None:
        await self._feed.commit({self._memo_key: msgspec.msgpack.encode(self._memory)})


def _uris(namespaces: ua.DataValue) -> list[str]:
    uris = decode(namespaces).value
    return [str(uri or "") for uri in uris] if isinstance(uris, list) else []

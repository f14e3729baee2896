"""The subscription: making it, taking it over, and getting each of its messages once and in order.

A message is acknowledged by the request for the next one, which the caller makes only after its commit.
"""

import contextlib
import hashlib
import math
from collections.abc import Iterable, Mapping

import structlog
from asyncua import ua

from agewatch_drivers.opcua.memory import Memory
from agewatch_drivers.opcua.session import (
    SHORTEST_LIFE_S,
    RefusedError,
    Session,
    SilentError,
    in_parts,
    one_each,
    value_of,
)
from agewatch_drivers.opcua.source import OpcUaSource
from agewatch_drivers.opcua.values import Value, decode, is_good
from agewatch_drivers.station.feed import Feed

log = structlog.get_logger()

_LAST_NUMBER = 2**32 - 1
"""After this, messages are numbered from 1 again."""
_MOST_REPUBLISHED = 100
_CHANGES_A_MESSAGE = 1000
_GONE = ua.StatusCodes.BadNoSubscription, ua.StatusCodes.BadSubscriptionIdInvalid
START_TIME = ua.NodeId(ua.ObjectIds.Server_ServerStatus_StartTime)


class EndedError(Exception):
    """The subscription is of no more use. The text says why."""


class Subscription:
    def __init__(
        self, source: OpcUaSource, session: Session, feed: Feed, memory: Memory, nodes: Mapping[str, ua.NodeId]
    ) -> None:
        self.has_backlog = True
        """Whether the next message may hold changes that have waited."""
        self.wants_refresh = True
        """Set at the start and at each gap, for the caller to clear."""
        self.latest: dict[str, Value] = {}
        """Each node's last notification on this connection."""
        self.refusals: dict[str, str] = {}
        self._source, self._session, self._feed, self._memory, self._nodes = source, session, feed, memory, nodes
        self._keys = sorted(nodes)
        """A node's place here is its handle."""
        layout = [(key, nodes[key].to_string()) for key in self._keys], source.interval, source.sampling
        self._layout = hashlib.sha256(repr((layout, source.queue_size, source.lifetime)).encode()).hexdigest()[:16]
        self._lifetime_s = source.lifetime.total_seconds()
        self._to_acknowledge: set[int] = set()

    async def resume(self, started: Value) -> None:
        """Take over the last connection's subscription, or record why not. `started` is the server's start time."""
        memory = self._memory
        before, memory.started = memory.started, str(started.value)
        if before and before != memory.started:
            self._forget("the server restarted")
        elif memory.subscription is None:
            return
        elif started.bad:
            self._forget("the server does not say whether it has restarted")
        elif refusal := await self._transfer(memory.subscription):
            self._forget(f"the server did not hand the subscription back ({refusal})")
        elif memory.layout != self._layout:
            await self.delete("the subscription was made for other nodes or settings")
        elif memory.unqueued:
            self._lose(f"the server queues no changes of {min(memory.unqueued)}", memory.unqueued)

    async def delete(self, why: str) -> None:
        request = ua.DeleteSubscriptionsRequest()
        request.Parameters.SubscriptionIds = [self._memory.subscription]
        self._forget(why)
        with contextlib.suppress(RefusedError):
            await self._session.call(request, ua.DeleteSubscriptionsResponse)

    def _forget(self, why: str) -> None:
        self._lose(why, self._source.nodes)
        self._memory.subscription = None

    async def _transfer(self, subscription: int) -> str | None:
        """Return the server's refusal, if any."""
        request = ua.TransferSubscriptionsRequest()
        request.Parameters.SubscriptionIds, request.Parameters.SendInitialValues = [subscription], False
        try:
            response = await self._session.call(request, ua.TransferSubscriptionsResponse)
            status = one_each([subscription], response.Parameters.Results)[0].StatusCode
        except RefusedError as error:
            status = ua.StatusCode(error.code)
        if not is_good(status) and status.value not in _GONE:
            # The next would be refused too, and each that is left behind takes the server's memory while it lives.
            self._lifetime_s = SHORTEST_LIFE_S
        return None if is_good(status) else status.name

    async def create(self) -> None:
        source, memory, request = self._source, self._memory, ua.CreateSubscriptionRequest()
        keep_alive = max(1, min(source.refresh, source.timeout) // source.interval // 2)
        interval_s = source.interval.total_seconds()
        request.Parameters = ua.CreateSubscriptionParameters(
            RequestedPublishingInterval=interval_s * 1000,
            RequestedLifetimeCount=max(3 * keep_alive, math.ceil(self._lifetime_s / interval_s)),
            RequestedMaxKeepAliveCount=keep_alive,
            MaxNotificationsPerPublish=_CHANGES_A_MESSAGE,
            PublishingEnabled=True,
        )
        granted = (await self._session.call(request, ua.CreateSubscriptionResponse)).Parameters
        interval_s = granted.RevisedPublishingInterval / 1000
        memory.subscription, memory.layout, memory.sequence = granted.SubscriptionId, self._layout, 0
        memory.keep_alive_s, memory.sampling_s = interval_s * granted.RevisedMaxKeepAliveCount, 0.0
        memory.unwatched, memory.unheard, memory.unqueued = set(self._keys), set(), set()
        self.latest, self._to_acknowledge, self.wants_refresh = {}, set(), True
        lifetime_s = interval_s * granted.RevisedLifetimeCount
        log.info("subscribed", source=source.label, interval_s=interval_s, lifetime_s=lifetime_s)

    async def watch(self) -> None:
        """Ask for the changes of each node that the server does not yet watch."""
        memory, terms = self._memory, set()
        for part in in_parts([(handle, key) for handle, key in enumerate(self._keys) if key in memory.unwatched]):
            request = ua.CreateMonitoredItemsRequest()
            request.Parameters.SubscriptionId = memory.subscription
            request.Parameters.TimestampsToReturn = ua.TimestampsToReturn.Both
            request.Parameters.ItemsToCreate = [self._item(handle, key) for handle, key in part]
            try:
                response = await self._session.call(request, ua.CreateMonitoredItemsResponse)
            except RefusedError as error:
                if error.code in _GONE:
                    return  # The next request for a message finds that too.
                raise
            for (_, key), result in zip(part, one_each(part, response.Results), strict=True):
                if not is_good(result.StatusCode):
                    self.refusals[key] = result.StatusCode.name
                    continue
                self.refusals.pop(key, None)
                memory.unwatched.remove(key)
                memory.unheard.add(key)
                if result.RevisedQueueSize <= 1:
                    memory.unqueued.add(key)
                terms.add((result.RevisedSamplingInterval / 1000, result.RevisedQueueSize))
        for sampling_s, queue_size in sorted(terms):
            memory.sampling_s = max(memory.sampling_s, sampling_s)
            log.info("watching", source=self._source.label, sampling_s=sampling_s, queue_size=queue_size)

    def _item(self, handle: int, key: str) -> ua.MonitoredItemCreateRequest:
        terms = ua.MonitoringParameters(
            ClientHandle=handle,
            SamplingInterval=self._source.sampling.total_seconds() * 1000,
            QueueSize=self._source.queue_size,
            DiscardOldest=True,
        )
        return ua.MonitoredItemCreateRequest(value_of(self._nodes[key]), ua.MonitoringMode.Reporting, terms)

    async def receive(self) -> bool:
        """Acknowledge the last message, and hand the next to the feed. Return whether there is anything to commit."""
        memory, result = self._memory, await self._publish()
        message, before = result.NotificationMessage, memory.sequence
        # A keep-alive has no data, and the number of the message that is to come.
        skipped = (message.SequenceNumber - before - 1) % _LAST_NUMBER
        if _MOST_REPUBLISHED < skipped < _LAST_NUMBER // 2:
            raise EndedError(f"the server skipped {skipped:,} messages")
        if skipped <= _MOST_REPUBLISHED:
            await self._republish(skipped)
        if message.NotificationData:
            self._take(message)
        held = {*(result.AvailableSequenceNumbers or ()), *([memory.sequence] if message.NotificationData else [])}
        self._to_acknowledge = {one for one in held if (memory.sequence - one) % _LAST_NUMBER < _LAST_NUMBER // 2}
        self.has_backlog = bool(result.MoreNotifications)
        return bool(message.NotificationData) or memory.sequence != before

    async def _publish(self) -> ua.PublishResult:
        memory, request = self._memory, ua.PublishRequest()
        request.Parameters.SubscriptionAcknowledgements = [
            ua.SubscriptionAcknowledgement(memory.subscription, number) for number in sorted(self._to_acknowledge)
        ]
        while True:
            try:
                result = (await self._session.call(request, ua.PublishResponse, memory.keep_alive_s)).Parameters
            except SilentError:
                await self._session.read([START_TIME])  # This raises if the whole link is silent.
                raise EndedError("the subscription fell silent") from None
            except RefusedError as error:
                if error.code in (*_GONE, ua.StatusCodes.BadTimeout):
                    raise EndedError("the server dropped the subscription") from None
                raise
            # The last word of a subscription that has been replaced can still come.
            if result.SubscriptionId == memory.subscription:
                return result

    async def _republish(self, count: int) -> None:
        """Fetch the messages that were sent, but never arrived or were never committed."""
        memory = self._memory
        for _ in range(count):
            request, number = ua.RepublishRequest(), memory.sequence % _LAST_NUMBER + 1
            request.Parameters = ua.RepublishParameters(memory.subscription, number)
            try:
                message = (await self._session.call(request, ua.RepublishResponse)).NotificationMessage
            except RefusedError:
                message = None
            # Some servers answer with an empty message where they should refuse.
            if message and message.SequenceNumber == number:
                self._take(message)
            else:
                self._lose("the server could not send a message again", self._keys)
            memory.sequence = number

    def _take(self, message: ua.NotificationMessage) -> None:
        memory, changes = self._memory, []
        # A good status only tells of a transfer, and comes again among the messages of the session before.
        for data in message.NotificationData or ():
            if isinstance(data, ua.StatusChangeNotification) and not is_good(data.Status):
                raise EndedError(f"the server ended the subscription ({data.Status.name})")
            if isinstance(data, ua.DataChangeNotification):
                items = [item for item in data.MonitoredItems or () if item.ClientHandle < len(self._keys)]
                changes += [(self._keys[item.ClientHandle], decode(item.Value)) for item in items]
        if overflowed := {key for key, change in changes if change.follows_loss}:
            self._lose(f"the server's queue for {min(overflowed)} overflowed", overflowed)
        for key, change in changes:
            # The first carries the time of the last change, however old. The refresh gives its value.
            if key not in memory.unheard:
                self._feed.event(key, change.value, change.time_us, change.bad, buffered=self.has_backlog)
            memory.unheard.discard(key)
            self.latest[key] = change
            if change.time_us:
                memory.newest_us[key] = change.time_us
        memory.sequence = message.SequenceNumber

    def _lose(self, why: str, keys: Iterable[str]) -> None:
        self._feed.lost(why)
        self._memory.miss(keys)
        self.wants_refresh = True

"""One connection of a subscriber that acknowledges only what has been committed.

paho runs on the event loop, driven from here. Invariants:
- A message is acknowledged after its batch is on disk, bad messages too, and in the order of arrival.
- The socket is not read while the sink is full.
- Packet ids restart with each connection, so an object serves one connection and its late acks go nowhere.
- A refused filter does not end the connection: the acks of the other filters' messages would be lost with it.
"""

import asyncio
import socket
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import msgspec
from paho.mqtt.client import Client, ConnectFlags, MQTTMessage, error_string
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode
from paho.mqtt.reasoncodes import ReasonCode

from agewatch_drivers.mqtt.broker import Broker
from agewatch_drivers.mqtt.client import BulkClient, check_paho_version
from agewatch_drivers.mqtt.subscriptions import Subscriptions, in_groups
from agewatch_drivers.readings import Batch
from agewatch_drivers.source import LAST_RETRY_S, URGENT_MESSAGES, Context
from agewatch_drivers.threads import in_background
from agewatch_drivers.times import now_us
from agewatch_drivers.waiting import within

Decode = Callable[[str, bytes, bool, Batch], None]
"""Takes a message's topic, payload and retained flag, and fills the batch. It must not raise."""

# Waking for each message costs more than handling it. The socket rests for as long as this many messages take to
# come, which is most of a broker's usual window of 20; in a backlog that is no time at all.
_GATHER = 18
_SHORTEST_REST_S = 0.002
_LONGEST_REST_S = 0.02


class Subscriber:
    def __init__(
        self,
        broker: Broker,
        client_id: str,
        topics: Sequence[str],
        decode: Decode,
        context: Context,
        *,
        persistent: bool = True,
        advice: Mapping[str, str] | None = None,
    ) -> None:
        self._broker = broker
        self._subscriptions = Subscriptions(topics, advice or {})
        self._last_subscribed = 0.0
        self._device_problems: Sequence[str] = ()
        self._decode = decode
        self._context = context
        self._loop = asyncio.get_running_loop()
        self._batch = Batch()
        self._packet_ids: list[int] = []
        self._count = self._unacknowledged = self._most_unacknowledged = 0
        self._last_read = 0.0
        self._lost: asyncio.Future[str] = self._loop.create_future()
        self._resting: asyncio.TimerHandle | None = None
        self._fd = -1
        self._has_will = False
        # The broker keeps a session's old subscriptions, and one that overlaps a new one can deliver a message twice.
        self._memo = f"subscriptions/{broker.address}/{client_id}" if persistent else None
        self._loss_memo = f"session-lost/{broker.address}/{client_id}"
        self._earlier_filters: list[str] = []

        check_paho_version()
        client = self._client = BulkClient(
            CallbackAPIVersion.VERSION2,
            client_id,
            clean_session=not persistent,
            reconnect_on_failure=False,
            manual_ack=True,
            transport=broker.transport,
        )
        client.ws_set_options(broker.websocket_path)
        client.username_pw_set(*broker.login)
        if tls := broker.tls():
            client.tls_set_context(tls)
        client.on_connect = self._on_connect
        client.on_subscribe = self._on_subscribe
        client.on_message = self._on_message
        client.on_whole_message = self._take

    async def run(self) -> None:
        """Receive until the connection is lost, then raise ConnectionError."""
        client, broker = self._client, self._broker
        if self._memo:
            filters, lost = await asyncio.gather(*map(self._context.sink.recall, (self._memo, self._loss_memo)))
            self._earlier_filters = msgspec.json.decode(filters or b"[]", type=list[str])
            self._subscriptions.session_lost_us = int(lost) if lost else None
        await in_background(partial(client.connect, broker.host, broker.port, int(broker.keepalive.total_seconds())))
        link = client.plain_socket()
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._fd = link.fileno()
        client.on_socket_close = lambda *_: self._detach()
        self._loop.add_reader(self._fd, self._read)
        try:
            while not self._lost.done():
                await asyncio.wait([self._lost], timeout=1)
                if not self._lost.done():
                    self._ask_again()
                    self._report()
                    self._check(client.loop_misc())
            unanswered = ", ".join(next(iter(self._subscriptions.unanswered.values()), ()))
            raise ConnectionError(self._lost.result() + (f" (while subscribing to {unanswered})" if unanswered else ""))
        except asyncio.CancelledError:
            if self._fd >= 0:
                self._stop_reading()
            # Acknowledging what is queued spares the broker from sending it again.
            await within(2, self._context.sink.commit(Batch()))
            raise
        finally:
            self._detach()
            # After a DISCONNECT the broker would not publish the will.
            if not self._has_will:
                client.disconnect()
            link.close()

    def set_will(self, topic: str, payload: bytes) -> None:
        """Have the broker publish and retain a message however the connection ends. Call it before `run`."""
        self._client.will_set(topic, payload, 1, retain=True)
        self._has_will = True

    def publish(self, topic: str, payload: bytes, *, retain: bool = False) -> None:
        """Send a command at QoS 0, on a best effort, or a state that is to be retained at QoS 1."""
        if self._fd >= 0:
            self._check(self._client.publish(topic, payload, 1 if retain else 0, retain).rc)

    def report_devices(self, problems: Sequence[str]) -> None:
        """Show what is wrong with the devices behind the broker, beside what is wrong with the subscriptions."""
        self._device_problems = problems
        self._report()

    def _report(self) -> None:
        subscriptions, health = self._subscriptions, self._context.health
        if not subscriptions.all_answered:
            return
        problem = "; ".join([*subscriptions.problems(now_us()), *self._device_problems])
        if len(subscriptions.refused) < len(subscriptions.filters):
            health.partly(problem or None)
        elif self._context.probe:
            self._lose(problem)
        else:
            health.down(problem)

    def _subscribe(self, filters: Sequence[str]) -> None:
        self._last_subscribed = self._loop.time()
        for group in in_groups(filters):
            _, packet_id = self._client.subscribe([(topic, 1) for topic in group])
            self._subscriptions.unanswered[packet_id] = group

    def _ask_again(self) -> None:
        """Ask for the refused filters, so that mending the broker's access rules is enough."""
        if not self._subscriptions.unanswered and self._loop.time() - self._last_subscribed > LAST_RETRY_S:
            self._subscribe(self._subscriptions.refused)

    def _detach(self) -> None:
        if self._fd >= 0:
            self._stop_reading()
            self._loop.remove_writer(self._fd)
            self._fd = -1

    def _stop_reading(self) -> None:
        if self._resting:
            self._resting.cancel()
        self._loop.remove_reader(self._fd)

    def _lose(self, problem: str) -> None:
        if not self._lost.done():
            self._lost.set_result(problem)

    def _check(self, code: MQTTErrorCode) -> None:
        if code != MQTTErrorCode.MQTT_ERR_SUCCESS:
            self._lose(error_string(code))
        elif self._fd >= 0 and self._client.want_write():
            self._loop.add_writer(self._fd, self._write)

    def _write(self) -> None:
        self._loop.remove_writer(self._fd)
        self._check(self._client.loop_write())

    def _read(self) -> None:
        """Read what has come, and then rest, or else wait for the socket."""
        sink, rest_s = self._context.sink, _LONGEST_REST_S
        if not sink.full:
            try:
                self._check(self._client.read_once())
            except Exception as error:
                self._lose(f"could not read from the broker: {error!r}")
                self._detach()
            rest_s = self._hand_over()
        if self._fd < 0:
            return
        if sink.full or rest_s > _SHORTEST_REST_S:
            if not self._resting:
                self._loop.remove_reader(self._fd)
            self._resting = self._loop.call_later(max(rest_s, _SHORTEST_REST_S), self._read)
        elif self._resting:
            self._resting = None
            self._loop.add_reader(self._fd, self._read)

    def _hand_over(self) -> float:
        """Queue the decoded messages, and return how long the next `_GATHER` will take to come."""
        if not (count := self._count):
            return 0.0
        # MQTT 3.1.1 does not tell the broker's window. If as many wait as ever have, the broker may be waiting for us.
        self._unacknowledged += len(self._packet_ids)
        stalled = bool(self._packet_ids) and self._unacknowledged >= self._most_unacknowledged
        self._most_unacknowledged = max(self._most_unacknowledged, self._unacknowledged)
        weight = max(count, URGENT_MESSAGES) if stalled else count
        self._context.sink.submit(self._batch, partial(self._acknowledge, self._packet_ids), weight)
        self._batch, self._packet_ids, self._count = Batch(), [], 0
        before, self._last_read = self._last_read, self._loop.time()
        return 0.0 if stalled else min((self._last_read - before) * _GATHER / count, _LONGEST_REST_S)

    def _acknowledge(self, packet_ids: list[int]) -> None:
        self._unacknowledged -= len(packet_ids)
        if self._fd >= 0:
            self._check(self._client.acknowledge(packet_ids))

    def _on_connect(self, client: Client, _data: Any, flags: ConnectFlags, reason: ReasonCode, _more: Any) -> None:
        if reason.is_failure:
            self._lose(f"the broker refused the connection: {reason}")
            return
        subscriptions = self._subscriptions
        if self._earlier_filters and not flags.session_present:
            # The broker says this once, so it is stored for later connections and for a restart.
            subscriptions.session_lost_us = now_us()
            self._context.sink.submit(Batch(memos={self._loss_memo: b"%d" % subscriptions.session_lost_us}))
        for group in in_groups([topic for topic in self._earlier_filters if topic not in subscriptions.filters]):
            client.unsubscribe(group)
        self._subscribe(subscriptions.filters)

    def _on_subscribe(self, _client: Client, _data: Any, packet_id: int, reasons: list[ReasonCode], _more: Any) -> None:
        self._subscriptions.answer(packet_id, reasons)
        filters = list(self._subscriptions.filters)
        if self._memo and filters != self._earlier_filters:
            self._earlier_filters = filters
            self._context.sink.submit(Batch(memos={self._memo: msgspec.json.encode(filters)}))
        self._report()

    def _on_message(self, _client: Client, _data: Any, message: MQTTMessage) -> None:
        try:
            topic = message.topic.encode()
        except UnicodeDecodeError as error:
            topic = error.object
        self._take(topic, bytes(message.payload), bool(message.retain), message.mid if message.qos else None)

    def _take(self, topic: bytes, payload: bytes, retained: bool, packet_id: int | None) -> None:
        try:
            spelled = topic.decode()
        except UnicodeDecodeError:
            spelled = "\N{REPLACEMENT CHARACTER}"
        self._decode(spelled, payload, retained, self._batch)
        self._count += 1
        if packet_id is not None:
            self._packet_ids.append(packet_id)

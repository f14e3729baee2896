"""paho's client, with the things that a durable subscriber needs and paho has no setting for.

They use paho's private members, which any release may change. A change there could acknowledge what was never stored,
so only tested versions are used. To add one, run tests/drivers and tests/faults with it, and name it in pyproject.toml.
"""

import contextlib
import socket
import ssl
from collections.abc import Callable, Iterable

import paho.mqtt
from paho.mqtt.client import PUBACK, PUBLISH, Client, _WebsocketWrapper
from paho.mqtt.enums import MQTTErrorCode

from agewatch_drivers.payloads import MAX_MESSAGE_BYTES

TESTED_PAHO = ("2.1.0", "2.2.0")

_READ_BYTES = 65536
# The longest topic, and enough of the payload for a decoder to see that it is too long.
_KEPT_BYTES = MAX_MESSAGE_BYTES + 65536 + 16


def check_paho_version() -> None:
    if paho.mqtt.__version__ not in TESTED_PAHO:
        raise OSError(
            f"paho-mqtt {paho.mqtt.__version__} is installed, and agewatch can receive only with "
            f"{' or '.join(TESTED_PAHO)}. Run: pip install paho-mqtt=={TESTED_PAHO[-1]}"
        )


class BulkClient(Client):
    _chunk = b""
    _taken = 0
    _may_read = False
    on_whole_message: Callable[[bytes, bytes, bool, int | None], None] | None = None
    """Takes the topic, payload, retained flag and packet id of most messages, in place of `on_message`."""

    def plain_socket(self) -> socket.socket:
        """Return the connected socket, without the framing of WebSockets."""
        link = self.socket()
        link = link._socket if isinstance(link, _WebsocketWrapper) else link
        assert isinstance(link, socket.socket)
        return link

    def read_once(self) -> MQTTErrorCode:
        """Read from the socket once, and handle every packet that this completes."""
        self._may_read = True
        while not (code := self.loop_read()):
            if self.on_whole_message and not self._in_packet["command"]:
                self._take_whole_messages(self.on_whole_message)
            if self._taken >= len(self._chunk):
                break
        return code

    def _take_whole_messages(self, take: Callable[[bytes, bytes, bool, int | None], None]) -> None:
        """Handle the next PUBLISH packets of QoS 0 or 1 that are whole and under 16 kB, since paho's parser is slow.

        The first packet of any other sort, and what follows it, is left to paho.
        """
        chunk, at = self._chunk, self._taken
        while at + 5 <= len(chunk) and chunk[at] & 0xF4 == PUBLISH:
            first, start, length = chunk[at], at + 2, chunk[at + 1]
            if length >= 0x80:
                if chunk[start] >= 0x80:
                    break
                start, length = start + 1, length - 0x80 + (chunk[start] << 7)
            topic_end, end = start + 2 + (chunk[start] << 8 | chunk[start + 1]), start + length
            body = topic_end + (2 if first & 2 else 0)
            if not start + 2 < topic_end <= body <= end <= len(chunk):
                break
            self._taken = at = end
            packet_id = int.from_bytes(chunk[topic_end:body]) if first & 2 else None
            take(chunk[start + 2 : topic_end], chunk[body:end], bool(first & 1), packet_id)

    def _sock_recv(self, bufsize: int) -> bytes:
        """Read many packets with one system call, where paho makes three for each."""
        if self._taken >= len(self._chunk):
            if not self._may_read:
                raise BlockingIOError
            self._may_read = False
            # MQTT 3.1.1 cannot refuse a message by its size, and paho would gather all 256 MB of one.
            del self._in_packet["packet"][_KEPT_BYTES:]
            self._chunk, self._taken = self._waiting(), 0
        data = self._chunk[self._taken : self._taken + bufsize]
        self._taken += len(data)
        return data

    def _waiting(self) -> bytes:
        """Return what has come. TLS gives one record a call, which is often a single message."""
        if isinstance(link := self.socket(), _WebsocketWrapper):
            return self._waiting_frames(link)
        # Asking for more than a record leaves no decrypted bytes behind where the selector cannot see them.
        data = super()._sock_recv(_READ_BYTES)
        if not data or not isinstance(self.socket(), ssl.SSLSocket):
            return data
        records = bytearray(data)
        # The end of the connection, or its error, will show again at the next read.
        with contextlib.suppress(OSError):
            while len(records) < _READ_BYTES and (data := super()._sock_recv(_READ_BYTES)):
                records += data
        return bytes(records)

    def _waiting_frames(self, link: _WebsocketWrapper) -> bytes:
        """paho takes one frame a call, and can leave decrypted bytes behind where the selector cannot see them."""
        frames = bytearray()
        while len(frames) < _READ_BYTES or link.pending():
            try:
                if not (data := super()._sock_recv(_READ_BYTES)):
                    break
                frames += data
            except BlockingIOError:
                if link.pending():
                    continue
                if not frames:
                    raise
                break
        return bytes(frames)

    def acknowledge(self, packet_ids: Iterable[int]) -> MQTTErrorCode:
        """Acknowledge QoS 1 messages with one system call."""
        packets = b"".join([b"\x40\x02" + packet_id.to_bytes(2) for packet_id in packet_ids])
        return self._packet_queue(PUBACK, packets, 0, 1) if packets else MQTTErrorCode.MQTT_ERR_SUCCESS

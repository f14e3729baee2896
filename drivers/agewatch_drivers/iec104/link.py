"""One end of an IEC 104 connection. No I/O: bytes and the clock go in, and messages and bytes come out.

- No message is acknowledged until the caller has released it, whether by an S-frame or by one of our I-frames.
- At most k of our messages are unacknowledged. A bounded queue holds the rest.
- After `receive`, `send` or `release`, and at the time `due`, the caller writes what `output` returns.
- A LinkError ends the connection: the protocol has no other way to find its place again.

Messages are counted from 0 without end. Only the wire has them modulo 32,768. Times are seconds on a steady clock.
"""

import struct
from collections import deque
from typing import NamedTuple

LONGEST_ASDU = 249
MOST_QUEUED = 1024

_START = 0x68
_MODULUS = 1 << 15
_SUPERVISORY = 0x01
_STARTDT, _STARTDT_CON, _STOPDT, _STOPDT_CON, _TESTFR, _TESTFR_CON = 0x07, 0x0B, 0x13, 0x23, 0x43, 0x83
_CONFIRMED_BY = {_STARTDT_CON: "STARTDT", _TESTFR_CON: "TESTFR"}
_HEAD = struct.Struct("<BBHH")


class LinkError(ConnectionError):
    """The other end has broken the protocol, or has not answered in time."""


class Parameters(NamedTuple):
    t0: float = 30
    """For making the connection."""
    t1: float = 15
    """For the other end to acknowledge or confirm."""
    t2: float = 10
    """For us to acknowledge."""
    t3: float = 20
    """Of silence, before we test the link."""
    k: int = 12
    """The most messages of ours that may be unacknowledged."""
    w: int = 8
    """We acknowledge after this many at the latest."""


class Link:
    def __init__(self, parameters: Parameters, now: float, *, master: bool) -> None:
        """A master asks at once for data transfer to start. An outstation waits to be asked."""
        self.started = False
        self.received = 0
        """How many messages have come."""
        self.delivered = 0
        """How many of ours the other end has acknowledged."""
        self._parameters = parameters
        self._master = master
        self._input, self._output = b"", bytearray()
        self._queue = deque[bytes]()
        self._sent_at = deque[float]()
        self._asked_at: dict[int, float] = {}
        """By the confirmation that we wait for."""
        self._released = self._acknowledged = 0
        self._acknowledge_at: float | None = None
        self._heard_at = now
        self._stopping = False
        if master:
            self._ask(_STARTDT, _STARTDT_CON, now)

    @property
    def has_room(self) -> bool:
        """Whether one more message would go out at once."""
        return self.started and len(self._sent_at) + len(self._queue) < self._parameters.k

    @property
    def due(self) -> float:
        """When the next timer runs out."""
        times = [at + self._parameters.t1 for at in self._asked_at.values()]
        if self._sent_at:
            times.append(self._sent_at[0] + self._parameters.t1)
        if self._acknowledge_at is not None:
            times.append(self._acknowledge_at)
        if _TESTFR_CON not in self._asked_at:
            times.append(self._heard_at + self._parameters.t3)
        return min(times)

    def receive(self, data: bytes, now: float) -> list[bytes]:
        """Return the messages (ASDUs) that these bytes complete."""
        data, start, messages = self._input + data, 0, []
        while len(data) - start >= 2:
            length = data[start + 1]
            if data[start] != _START or not 4 <= length <= 4 + LONGEST_ASDU:
                raise LinkError(f"the other end does not speak IEC 104: it sent {data[start : start + 6].hex(' ')}")
            if len(data) < start + 2 + length:
                break
            _, _, first, second = _HEAD.unpack_from(data, start)
            body, start, self._heard_at = data[start + _HEAD.size : start + 2 + length], start + 2 + length, now
            if not first & 1:
                self._take_numbered(first >> 1, second >> 1)
                messages.append(body)
            elif body:
                raise LinkError("a control frame is too long")
            elif first & 3 == _SUPERVISORY:
                self._take_acknowledgement(second >> 1)
            else:
                self._take_control(first)
        self._input = data[start:]
        return messages

    def send(self, message: bytes) -> None:
        if len(self._queue) >= MOST_QUEUED:
            raise LinkError("the other end does not take what is sent to it")
        self._queue.append(message)

    def release(self, count: int, now: float, *, at_once: bool = False) -> None:
        """Allow the first `count` messages to be acknowledged: `at_once`, or else by w and t2."""
        if count > self._released:
            self._released = count
            if at_once or count - self._acknowledged >= self._parameters.w:
                self._acknowledge_at = now
            elif self._acknowledge_at is None:
                self._acknowledge_at = min(now, self._heard_at) + self._parameters.t2

    def output(self, now: float) -> bytes:
        """Run the timers, and return the bytes to write."""
        t1 = self._parameters.t1
        for confirmation, asked_at in self._asked_at.items():
            if now >= asked_at + t1:
                raise LinkError(f"no answer to {_CONFIRMED_BY[confirmation]} within {t1:g} s (t1)")
        if self._sent_at and now >= self._sent_at[0] + t1:
            raise LinkError(f"no acknowledgement within {t1:g} s (t1)")
        if now >= self._heard_at + self._parameters.t3 and _TESTFR_CON not in self._asked_at:
            self._ask(_TESTFR, _TESTFR_CON, now)
        while self.started and self._queue and len(self._sent_at) < self._parameters.k:
            number = (self.delivered + len(self._sent_at)) % _MODULUS
            self._write(number << 1, self._acknowledge(), self._queue.popleft())
            self._sent_at.append(now)
        if self._acknowledge_at is not None and (now >= self._acknowledge_at or self._stopping):
            self._write(_SUPERVISORY, self._acknowledge())
        if self._stopping and not self._sent_at:
            self._stopping = False
            self._write(_STOPDT_CON)
        data, self._output = bytes(self._output), bytearray()
        return data

    def _take_numbered(self, number: int, acknowledged: int) -> None:
        # Some outstations send their first message ahead of the confirmation of STARTDT.
        if not (self.started or self._master):
            raise LinkError("a message came before STARTDT")
        if number != self.received % _MODULUS:
            raise LinkError(f"message {number} came in place of {self.received % _MODULUS}")
        if self.received - self._acknowledged >= _MODULUS - 1:
            raise LinkError("the other end does not wait for acknowledgements")
        self._take_acknowledgement(acknowledged)
        self.received += 1

    def _take_acknowledgement(self, number: int) -> None:
        count = (number - self.delivered) % _MODULUS
        if count > len(self._sent_at):
            raise LinkError("the other end acknowledged a message that was not sent")
        self.delivered += count
        for _ in range(count):
            self._sent_at.popleft()

    def _take_control(self, function: int) -> None:
        if function == _TESTFR:
            self._write(_TESTFR_CON)
        elif function in self._asked_at:
            del self._asked_at[function]
            self.started |= function == _STARTDT_CON
        elif function == _STARTDT and not self._master:
            self.started, self._stopping = True, False
            self._write(_STARTDT_CON)
        elif function == _STOPDT and not self._master:
            self.started, self._stopping = False, True
        elif function not in (_STARTDT, _STARTDT_CON, _STOPDT, _STOPDT_CON, _TESTFR_CON):
            raise LinkError(f"{function:#x} is not a control function")

    def _acknowledge(self) -> int:
        """Return the field N(R) for a frame that is about to be written."""
        self._acknowledged, self._acknowledge_at = self._released, None
        return self._released % _MODULUS << 1

    def _ask(self, function: int, confirmation: int, now: float) -> None:
        self._asked_at[confirmation] = now
        self._write(function)

    def _write(self, first: int, second: int = 0, body: bytes = b"") -> None:
        self._output += _HEAD.pack(_START, 4 + len(body), first, second) + body

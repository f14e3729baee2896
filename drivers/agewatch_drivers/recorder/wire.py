"""The recorder protocol's messages, to and from bytes. docs/reference/recorder.md is its specification.

Nothing here does I/O. The decoder never raises, holds at most one frame, and is back in step at the next frame
whatever came before.
"""

import struct
import zlib
from collections.abc import Iterator, Sequence
from enum import IntFlag
from typing import NamedTuple

import msgspec

VERSION = 1
MAX_BODY_BYTES = 256
MAX_ID_BYTES = 32
NO_VALUE = -(2**15)
"""The value of a sample that the sensor did not give. Others are hundredths of a degree."""

_END, _ESCAPE = b"\xc0", b"\xdb"
_MAX_FRAME_BYTES = 2 * (MAX_BODY_BYTES + 4)
_MAX_VARINT_BYTES = 5

_HELLO = struct.Struct("<cI")
_STATUS = struct.Struct("<cBIIQQIHIIIB")
_POSITION = struct.Struct("<cII")


class Flags(IntFlag):
    STOPPED = 1
    FULL = 2
    CLOCK_LOST = 4
    """The recorder has been without power, so `elapsed_ms` means nothing."""


class Record(NamedTuple):
    tick: int
    """The number of the sample, from 0 at the start."""
    value: int


class Hello(msgspec.Struct, frozen=True):
    nonce: int


class Status(msgspec.Struct, frozen=True):
    nonce: int
    run: int
    start_s: int
    """Unix time of the first sample, or 0 if the recorder was never told the time."""
    elapsed_ms: int
    """From the first sample until now, by the recorder's clock."""
    period_s: int
    dead_band: int
    samples: int
    records: int
    confirmed: int
    flags: int
    recorder: str

    @property
    def tag(self) -> int:
        """What ties the other messages to this recorder and this run."""
        return zlib.crc32(struct.pack("<IQ", self.run, self.start_s) + self.recorder.encode())


class Fetch(msgspec.Struct, frozen=True):
    tag: int
    first: int


class Block(msgspec.Struct, frozen=True):
    tag: int
    first: int
    records: tuple[Record, ...]


class Confirm(msgspec.Struct, frozen=True):
    tag: int
    samples: int


class Unreadable(msgspec.Struct, frozen=True):
    """A frame that came through whole, and still is no message."""

    problem: str


Message = Hello | Status | Fetch | Block | Confirm


def encode(message: Message) -> bytes:
    match message:
        case Hello():
            body = _HELLO.pack(b"H", message.nonce)
        case Status():
            *numbers, recorder = msgspec.structs.astuple(message)
            body = _STATUS.pack(b"S", VERSION, *numbers) + recorder.encode()
        case Fetch():
            body = _POSITION.pack(b"F", message.tag, message.first)
        case Block():
            body = _POSITION.pack(b"B", message.tag, message.first) + b"".join(_deltas(message.records))
        case Confirm():
            body = _POSITION.pack(b"C", message.tag, message.samples)
    return frame(body)


def frame(body: bytes) -> bytes:
    checked = body + zlib.crc32(body).to_bytes(4, "little")
    return _END + checked.replace(_ESCAPE, b"\xdb\xdd").replace(_END, b"\xdb\xdc") + _END


def fitting(records: Sequence[Record]) -> tuple[Record, ...]:
    """Return as many of the first records as one block holds."""
    size = _POSITION.size
    for count, coded in enumerate(_deltas(records)):
        if (size := size + len(coded)) > MAX_BODY_BYTES:
            return tuple(records[:count])
    return tuple(records)


class Decoder:
    def __init__(self) -> None:
        self._start = b""

    def feed(self, data: bytes) -> list[Message | Unreadable]:
        """Return the messages that `data` completes. Noise and frames that fail their check are dropped."""
        *frames, rest = (self._start + data).split(_END)
        self._start = rest[: _MAX_FRAME_BYTES + 1]
        return [_message(body) for escaped in frames if (body := _checked(escaped))]


def _checked(escaped: bytes) -> bytes | None:
    if len(escaped) > _MAX_FRAME_BYTES:
        return None
    plain = escaped.replace(b"\xdb\xdc", _END).replace(b"\xdb\xdd", _ESCAPE)
    body, check = plain[:-4], int.from_bytes(plain[-4:], "little")
    return body if len(body) <= MAX_BODY_BYTES and zlib.crc32(body) == check else None


def _message(body: bytes) -> Message | Unreadable:
    try:
        match body[:1]:
            case b"H":
                return Hello(*_HELLO.unpack(body)[1:])
            case b"S":
                return _status(body)
            case b"F":
                return Fetch(*_POSITION.unpack(body)[1:])
            case b"B":
                _, tag, first = _POSITION.unpack_from(body)
                return Block(tag, first, tuple(_records(body[_POSITION.size :])))
            case b"C":
                return Confirm(*_POSITION.unpack(body)[1:])
    except struct.error:
        return Unreadable(f"a message of type {body[:1].decode()} has the wrong length")
    except ValueError as error:
        return Unreadable(str(error))
    return Unreadable(f"there is no message of type 0x{body[0]:02x}")


def _status(body: bytes) -> Status:
    if len(body) > 1 and body[1] != VERSION:
        raise ValueError(f"the recorder speaks version {body[1]} of the protocol, not {VERSION}")
    _, _, *fields = _STATUS.unpack_from(body)
    recorder = body[_STATUS.size :].decode("latin-1")
    if not (0 < len(recorder) <= MAX_ID_BYTES and recorder.isascii() and recorder.isprintable()):
        raise ValueError(f"the recorder's id is not 1 to {MAX_ID_BYTES} printable ASCII characters")
    fields.append(recorder)
    return Status(*fields)


def _deltas(records: Sequence[Record]) -> Iterator[bytes]:
    before = Record(0, 0)
    for record in records:
        change = record.value - before.value
        yield _varint(record.tick - before.tick) + _varint(2 * change if change >= 0 else -2 * change - 1)
        before = record


def _records(data: bytes) -> Iterator[Record]:
    numbers = list(_varints(data))
    if len(numbers) % 2:
        raise ValueError("a block ends in the middle of a record")
    tick = value = 0
    for step, zigzag in zip(numbers[::2], numbers[1::2], strict=True):
        tick, value = tick + step, value + (-(zigzag + 1) // 2 if zigzag % 2 else zigzag // 2)
        yield Record(tick, value)


def _varint(number: int) -> bytes:
    coded = bytearray()
    while number > 0x7F:
        coded.append(number & 0x7F | 0x80)
        number >>= 7
    return bytes([*coded, number])


def _varints(data: bytes) -> Iterator[int]:
    number = length = 0
    for byte in data:
        number, length = number | (byte & 0x7F) << 7 * length, length + 1
        if byte < 0x80:
            yield number
            number = length = 0
        elif length == _MAX_VARINT_BYTES:
            break
    if length:
        raise ValueError("a block holds a number without an end")

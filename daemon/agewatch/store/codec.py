"""Readings as stored bytes. Every blob ends in a CRC-32, and nothing is rounded.

A block is a tag byte and a MessagePack map from channel to columns of little-endian numbers. The open block, which is
rewritten as readings come, holds the columns as they are. A sealed block holds differences between neighbours, with
the bytes of equal rank grouped so that zlib finds the runs of zeros.
"""

import zlib

import msgspec
import numpy as np
from numpy.typing import NDArray

from agewatch.store.checksums import is_intact
from agewatch.store.checksums import with_checksum as with_checksum
from agewatch.store.database import DamageError, Store
from agewatch_drivers.readings import Series, Values

Block = dict[str, Series]
"""Each series is in ascending order of time, and not empty."""

_OPEN, _SEALED = b"o", b"s"
_MOST_DECIMALS = 6
_BITS = -1

_encode = msgspec.msgpack.Encoder().encode
_decode_open = msgspec.msgpack.Decoder(dict[str, tuple[bytes, bytes, bytes]]).decode
_decode_sealed = msgspec.msgpack.Decoder(dict[str, tuple[bytes, int, bytes, bytes]]).decode


def checked(blob: bytes) -> memoryview:
    if not is_intact(blob):
        raise DamageError("a record fails its checksum")
    return memoryview(blob)[:-4]


def if_intact(store: Store, blob: bytes) -> memoryview | None:
    """Return a record that can be done without, or None if it is damaged. The ledger will then look into that."""
    if is_intact(blob):
        return memoryview(blob)[:-4]
    store.damage_seen.set()
    return None


def pack(block: Block, *, sealed: bool) -> bytes:
    if not sealed:
        plain = {
            channel: (
                series.times.astype("<i8", copy=False).tobytes(),
                series.values.astype("<f8", copy=False).tobytes(),
                series.until.astype("<i8", copy=False).tobytes() if np.count_nonzero(series.until) else b"",
            )
            for channel, series in block.items()
        }
        return with_checksum(_OPEN + _encode(plain))
    columns = {}
    for channel, (times, values, until) in block.items():
        decimals, whole = _as_integers(values)
        columns[channel] = _squeeze(times), decimals, _squeeze(whole), _squeeze(until) if until.any() else b""
    return with_checksum(_SEALED + zlib.compress(_encode(columns), 2))


def unpack(blob: bytes) -> Block:
    data = checked(blob)
    if data[:1] == _OPEN:
        return {
            channel: Series(
                np.frombuffer(times, "<i8"),
                np.frombuffer(values, "<f8"),
                np.frombuffer(until or bytes(len(times)), "<i8"),
            )
            for channel, (times, values, until) in _decode_open(data[1:]).items()
        }
    block = {}
    for channel, (times, decimals, values, until) in _decode_sealed(zlib.decompress(data[1:])).items():
        whole = _expand(values)
        numbers = whole.view(np.float64) if decimals == _BITS else whole / 10.0**decimals
        block[channel] = Series.of(_expand(times), numbers, _expand(until) if until else None)
    return block


def _as_integers(values: Values) -> tuple[int, NDArray[np.int64]]:
    """Return the decimals that a sensor printed and its values without the point, or else the values' bits."""
    bits = np.ascontiguousarray(values).view(np.int64)
    if np.abs(values).max() < 1e9:
        for decimals in range(_MOST_DECIMALS + 1):
            whole = np.rint(values * 10.0**decimals).astype(np.int64)
            # Equal as numbers: a sensor's "-0.0" comes back as 0.0.
            if np.array_equal(whole / 10.0**decimals, values):
                return decimals, whole
    return _BITS, bits


def _squeeze(numbers: NDArray[np.int64]) -> bytes:
    steps = numbers.copy()
    steps[1:] -= numbers[:-1]
    # Zigzag coding puts small steps of either sign in the low bytes.
    zigzag = ((steps << 1) ^ (steps >> 63)).astype("<i8", copy=False)
    return zigzag.view(np.uint8).reshape(-1, 8).T.tobytes()


def _expand(data: bytes) -> NDArray[np.int64]:
    zigzag = np.frombuffer(data, np.uint8).reshape(8, -1).T.copy().view("<u8").ravel()
    return np.cumsum((zigzag >> 1).astype(np.int64) ^ -(zigzag & 1).astype(np.int64))

"""Checksums that instruments print in hexadecimal at the end of a line."""

import binascii
import functools
import operator
from collections.abc import Callable
from typing import NamedTuple


class Checksum(NamedTuple):
    digits: int
    of: Callable[[bytes], int]


def _crc16_modbus(data: bytes) -> int:
    from pymodbus.framer import FramerRTU

    # pymodbus gives the bytes in the order of the wire, which is the low one first.
    return int.from_bytes(FramerRTU.compute_CRC(data).to_bytes(2, "big"), "little")


CHECKSUMS = {
    "nmea": Checksum(2, lambda data: functools.reduce(operator.xor, data[1:], 0)),
    "xor": Checksum(2, lambda data: functools.reduce(operator.xor, data, 0)),
    "sum8": Checksum(2, lambda data: sum(data) % 256),
    "lrc": Checksum(2, lambda data: -sum(data) % 256),
    "crc16-modbus": Checksum(4, _crc16_modbus),
    "crc16-xmodem": Checksum(4, lambda data: binascii.crc_hqx(data, 0)),
    "crc16-ccitt-false": Checksum(4, lambda data: binascii.crc_hqx(data, 0xFFFF)),
}


def without_checksum(line: bytes, name: str, mark: bytes) -> bytes:
    """Return the bytes before `mark` and the checksum, or raise ValueError unless it is theirs."""
    digits, checksum = CHECKSUMS[name]
    body = line[: -digits - len(mark)]
    expected = b"%0*X" % (digits, checksum(body))
    if line[len(body) : -digits] != mark or line[-digits:].upper() != expected:
        raise ValueError(f"it does not end in its checksum, {(mark + expected).decode()}")
    return body

"""Sparkplug B payloads, by the schema in chapter 6 of the Eclipse Sparkplug specification."""

import itertools
import zlib
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple, TypeVar

from agewatch_drivers.arrays import shortest_decimal
from agewatch_drivers.sparkplug.wire import Single, Value, field, fields

T = TypeVar("T", int, bytes)

NAMESPACE = "spBv1.0"
REBIRTH = "Node Control/Rebirth"
GOOD = 192
BOOLEAN = 11
MAX_PAYLOAD_BYTES = 1024 * 1024
MAX_METRICS = 30_000

_MAX_DEPTH = 8
_COMPRESSED = b"SPBV1.0_COMPRESSED"
# By data type: the width of an integer, and whether it is signed.
_INTEGERS = {datatype: (8 << (datatype - 1) % 4, datatype <= 4) for datatype in range(1, 9)}


class PayloadField(IntEnum):
    TIMESTAMP = 1
    METRIC = 2
    SEQ = 3
    UUID = 4
    BODY = 5


class MetricField(IntEnum):
    NAME = 1
    ALIAS = 2
    TIMESTAMP = 3
    DATATYPE = 4
    HISTORICAL = 5
    NULL = 7
    PROPERTIES = 9
    INT = 10
    LONG = 11
    FLOAT = 12
    DOUBLE = 13
    BOOLEAN = 14
    STRING = 15
    TEMPLATE = 18


class Metric(NamedTuple):
    name: str | None
    alias: int | None
    time_ms: int | None
    datatype: int | None
    historical: bool
    quality: int
    sent: int | float | str | None
    """An integer is still unsigned here, since only a birth need say its type."""
    members: "list[Metric]"
    """Of an instance of a template."""

    def value(self, datatype: int | None) -> int | float | str | None:
        if type(self.sent) is not int:
            return self.sent
        if datatype not in _INTEGERS:
            return f"{self.sent} of unknown type"
        # Encoders fill the bits above a negative number's width with ones or with zeros.
        bits, signed = _INTEGERS[datatype]
        number = self.sent % (1 << bits)
        return number - (1 << bits) if signed and number >> bits - 1 else number


class Payload(NamedTuple):
    time_ms: int | None
    seq: int | None
    metrics: list[Metric]


def decode_payload(raw: bytes, *, packed: bool = True) -> Payload:
    """Return a payload, or raise ValueError with the cause."""
    if len(raw) > MAX_PAYLOAD_BYTES:
        raise ValueError(f"it is longer than {MAX_PAYLOAD_BYTES:,} bytes")
    pairs = list(fields(raw))
    given = dict(pairs)
    if packed and given.get(PayloadField.UUID) == _COMPRESSED:
        try:
            # 47 takes both the gzip and the zlib header.
            body = zlib.decompressobj(47).decompress(
                _get(given, PayloadField.BODY, bytes) or b"", MAX_PAYLOAD_BYTES + 1
            )
        except zlib.error:
            raise ValueError("its compressed body is damaged") from None
        inner = decode_payload(body, packed=False)
        return inner if inner.seq is not None else inner._replace(seq=_get(given, PayloadField.SEQ, int))
    counter = itertools.count(1)
    metrics = [_metric(raw, 0, counter) for raw in _repeated(pairs, PayloadField.METRIC)]
    return Payload(_get(given, PayloadField.TIMESTAMP, int), _get(given, PayloadField.SEQ, int), metrics)


def rebirth_request(time_ms: int) -> bytes:
    metric = field(MetricField.NAME, REBIRTH.encode()) + field(MetricField.TIMESTAMP, time_ms)
    metric += field(MetricField.DATATYPE, BOOLEAN) + field(MetricField.BOOLEAN, True)
    return field(PayloadField.TIMESTAMP, time_ms) + field(PayloadField.METRIC, metric)


def _get(given: dict[int, Value], number: int, kind: type[T]) -> T | None:
    value = given.get(number)
    if value is not None and not isinstance(value, kind):
        raise ValueError("it is not Sparkplug B")
    return value


def _repeated(pairs: list[tuple[int, Value]], number: int) -> Iterator[bytes]:
    return (_get({number: value}, number, bytes) or b"" for at, value in pairs if at == number)


def _metric(raw: bytes, depth: int, counter: Iterator[int]) -> Metric:
    if next(counter) > MAX_METRICS:
        raise ValueError(f"it has more than {MAX_METRICS:,} metrics")
    if depth > _MAX_DEPTH:
        raise ValueError(f"its templates are nested more than {_MAX_DEPTH} deep")
    given = dict(fields(raw))
    name = _get(given, MetricField.NAME, bytes)
    template = list(fields(_get(given, MetricField.TEMPLATE, bytes) or b""))
    is_definition = dict(template).get(5)
    return Metric(
        name.decode("utf-8", "replace") if name else None,
        _get(given, MetricField.ALIAS, int),
        _get(given, MetricField.TIMESTAMP, int),
        _get(given, MetricField.DATATYPE, int),
        bool(given.get(MetricField.HISTORICAL)),
        _quality(_get(given, MetricField.PROPERTIES, bytes) or b""),
        None if given.get(MetricField.NULL) else _sent(given),
        [] if is_definition else [_metric(member, depth + 1, counter) for member in _repeated(template, 2)],
    )


def _sent(given: dict[int, Value]) -> int | float | str | None:
    for number, value in given.items():
        if number == MetricField.BOOLEAN:
            return bool(value)
        if MetricField.INT <= number <= MetricField.TEMPLATE:
            if isinstance(value, bytes):
                return value.decode("utf-8", "replace") if number == MetricField.STRING else "a structure"
            return shortest_decimal(value) if isinstance(value, Single) else value
    return None


def _quality(properties: bytes) -> int:
    """Read the property Quality, in any letter case, from a set: its keys are in field 1 and its values in field 2."""
    pairs = list(fields(properties))
    values = dict(zip(_repeated(pairs, 1), _repeated(pairs, 2), strict=False))
    key = b"Quality" if b"Quality" in values else next((key for key in values if key.lower() == b"quality"), None)
    if key is None:
        return GOOD
    given = dict(fields(values[key]))
    # Nodes that depart from the standard's integer (fields 3 and 4) send a float, a boolean or text.
    text = (_get(given, 8, bytes) or b"").strip().lower()
    if GOOD in (given.get(5), given.get(6)) or given.get(7) or text in (b"good", b"%d" % GOOD):
        return GOOD
    return _get(given, 3, int) or _get(given, 4, int) or 0

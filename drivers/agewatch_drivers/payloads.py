"""The decoder for agewatch's own MQTT payloads and serial lines.

It does no I/O and never raises: every part of the input becomes a reading, is rejected with a reason, or is an
explicit "no reading". A bad value does not take its neighbours with it.
"""

import csv
import functools
import json
import math
import re
from datetime import tzinfo

import msgspec

from agewatch_drivers.readings import Batch, Reading, Reason, Rejected, excerpt
from agewatch_drivers.times import parse_time

MAX_MESSAGE_BYTES = 4 * 1024 * 1024
MAX_VALUES = 200_000

_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_OTHER_TIME_KEYS = {"time", "timestamp", "time_stamp", "ts", "datetime", "date_time", "date"}
_decode_json = msgspec.json.Decoder().decode


def parse_number(spelled: object) -> float | None:
    """Return the finite number that a JSON value or a string holds, or None."""
    if isinstance(spelled, str):
        if not _NUMBER.fullmatch(spelled := spelled.strip()):
            return None
    elif isinstance(spelled, bool) or not isinstance(spelled, int | float):
        return None
    try:
        number = float(spelled)
    except OverflowError:
        return None
    return number if math.isfinite(number) else None


def parse_json(raw: bytes) -> object:
    """Return the document in `raw`, or raise ValueError with the cause."""
    if len(raw) > MAX_MESSAGE_BYTES:
        raise ValueError(f"it is longer than {MAX_MESSAGE_BYTES:,} bytes")
    # Each value costs some hundred bytes once it is a reading or a reject, however short it was in the message.
    # JSON within a string can spell its commas as escapes.
    if len(raw) > MAX_VALUES and raw.count(b",") + raw.lower().count(b"u002c") >= MAX_VALUES:
        raise ValueError(f"it holds more than {MAX_VALUES:,} values")
    try:
        try:
            return _decode_json(raw)
        except (msgspec.DecodeError, UnicodeDecodeError):
            # Devices print NaN and byte-order marks. The standard library takes them, which saves the other values.
            return json.loads(raw)
    except RecursionError:
        raise ValueError("it is nested too deeply") from None
    except ValueError:
        raise ValueError("it is not JSON") from None


def unwrap_json(value: object) -> object:
    """Return the object or array that a string holds as JSON, or else the value as it is."""
    return _unwrapped(value) if isinstance(value, str) else value


@functools.lru_cache(maxsize=2)
def _unwrapped(text: str) -> object:
    try:
        return parse_json(text.encode()) if text.lstrip().startswith(("{", "[")) else text
    except ValueError:
        return text


class Message:
    """One message or line on its way into a batch."""

    __slots__ = ("arrival_us", "batch", "raw", "retained", "source", "zone")

    def __init__(
        self, raw: bytes, batch: Batch, zone: tzinfo, arrival_us: int, source: str = "", retained: bool = False
    ) -> None:
        self.raw = raw
        self.batch = batch
        self.zone = zone
        self.arrival_us = arrival_us
        self.source = source
        self.retained = retained

    def reject(
        self, reason: Reason, detail: str, asset: str = "", channel: str = "", time_us: int | None = None
    ) -> None:
        if time_us is None and not self.retained:
            # A retained message comes again on every subscribe; without an arrival time it counts once.
            time_us = self.arrival_us
        self.batch.rejected.append(
            Rejected(reason, detail, excerpt(asset), excerpt(channel), time_us, None, excerpt(self.raw), self.source)
        )

    def add(self, asset: str, spelled_time: object, values: dict[str, object]) -> None:
        """Add the values that share one time, which is the arrival time if `spelled_time` is None."""
        if spelled_time is None:
            if self.retained:
                return
            time_us = self.arrival_us
        else:
            try:
                time_us = parse_time(spelled_time, self.zone, self.arrival_us)
            except ValueError as error:
                self.reject(Reason.UNPARSABLE, str(error), asset)
                return
        for channel, value in values.items():
            number = value if type(value) is float and value - value == 0 else parse_number(value)
            if not (asset.isprintable() and channel.isprintable()):
                self.reject(Reason.UNPARSABLE, "a name holds control characters", asset, channel, time_us)
            elif number is not None:
                self.batch.readings.append(Reading(asset, channel, time_us, number))
            elif value is not None:
                self.reject(Reason.NOT_A_NUMBER, "the value is not a finite number", asset, channel, time_us)


def decode_message(levels: list[str], message: Message) -> None:
    """Decode a message whose topic ends in `levels`: an asset, or an asset and a channel."""
    if not message.raw.strip():
        return  # This is how a retained message is cleared.
    if len(levels) not in (1, 2):
        message.reject(Reason.UNPARSABLE, f"the topic ends in {excerpt('/'.join(levels))}, not in asset[/channel]")
        return
    asset = levels[0]
    try:
        document = parse_json(message.raw)
    except ValueError as error:
        if len(levels) == 1 or len(message.raw) > 100 or message.raw.lstrip().startswith((b"{", b"[")):
            message.reject(Reason.UNPARSABLE, str(error), asset)
            return
        document = message.raw.decode("utf-8", "replace")
    for item in document if isinstance(document, list) else (document,):
        if len(levels) == 1:
            _add_object(asset, item, message)
        elif isinstance(item, dict):
            if "value" in item and ("time" in item or len(item) == 1):
                message.add(asset, item.get("time"), {levels[1]: item["value"]})
            else:
                message.reject(Reason.UNPARSABLE, 'expected {"time": …, "value": …}', asset, levels[1])
        elif item is document:
            message.add(asset, None, {levels[1]: item})
        else:
            message.reject(Reason.UNPARSABLE, "numbers in an array need their own times", asset, levels[1])
            return


def decode_line(message: Message) -> None:
    """Decode a serial line: a JSON object with an `asset` key, or `asset,channel,time,value`."""
    line = message.raw.removeprefix(b"\xef\xbb\xbf").strip()
    if not line:
        return
    try:
        if line.startswith((b"{", b"[")):
            document = parse_json(line)
            for item in document if isinstance(document, list) else (document,):
                _add_object(None, item, message)
            return
        cells = [cell.strip() for cell in next(csv.reader([line.decode()], skipinitialspace=True))]
    except UnicodeDecodeError:
        message.reject(Reason.UNPARSABLE, "it is not UTF-8; check the baud rate and parity")
    except (ValueError, csv.Error) as error:
        message.reject(Reason.UNPARSABLE, str(error))
    else:
        if len(cells) != 4:
            message.reject(Reason.UNPARSABLE, "expected a JSON object or asset,channel,time,value")
        elif cells != ["asset", "channel", "time", "value"]:
            message.add(cells[0], cells[2] or None, {cells[1]: None if cells[3] in ("", "null") else cells[3]})


def _add_object(topic_asset: str | None, item: object, message: Message) -> None:
    if not isinstance(item, dict):
        message.reject(Reason.UNPARSABLE, "expected an object of channels and values", topic_asset or "")
        return
    asset = item.pop("asset", topic_asset)
    if not isinstance(asset, str):
        message.reject(Reason.UNPARSABLE, 'expected an "asset" key with a text value', topic_asset or "")
    elif topic_asset not in (None, asset):
        message.reject(Reason.UNPARSABLE, "the topic and the payload name different assets", topic_asset or "")
    else:
        if (spelled_time := item.pop("time", None)) is None:
            for key in [key for key in item if key.lower() in _OTHER_TIME_KEYS and item[key] is not None]:
                del item[key]
                detail = f'the message counts as having no time. Rename "{key}" to "time", or read it with a route'
                message.reject(Reason.UNPARSABLE, detail, asset, key)
        message.add(asset, spelled_time, item)

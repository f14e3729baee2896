"""An edge node with one device. It reports by exception under aliases, and answers rebirth requests."""

import asyncio
import random
from collections.abc import AsyncIterator, Iterable, Mapping

import aiomqtt

from agewatch_drivers.sparkplug.payload import BOOLEAN, NAMESPACE, REBIRTH, MetricField, PayloadField
from agewatch_drivers.sparkplug.wire import Single, Value, field
from agewatch_simulators.links import Sample, client_for

INT16, INT64, FLOAT = 2, 4, 9

# By channel: the name, the alias and the type. The Int16 is in tenths of a degree.
_METRICS = {
    "load_a": ("Load/Current", 1, FLOAT),
    "top_oil_c": ("Oil/Top", 2, FLOAT),
    "ambient_c": ("Air/Temperature", 3, INT16),
}


def metric(**given: Value | str | None) -> bytes:
    """Encode a metric from the names of its fields."""
    return b"".join(
        field(MetricField[name.upper()], value.encode() if isinstance(value, str) else value)
        for name, value in given.items()
        if value is not None
    )


def payload(time_ms: int | None, seq: int | None, metrics: Iterable[bytes] = ()) -> bytes:
    numbers = ((PayloadField.TIMESTAMP, time_ms), (PayloadField.SEQ, seq))
    head = b"".join(field(number, value) for number, value in numbers if value is not None)
    return head + b"".join(field(PayloadField.METRIC, item) for item in metrics)


def topic(kind: str) -> str:
    return f"{NAMESPACE}/Substation/{kind}/Gateway1" + ("/TR-01" if kind.startswith("D") else "")


class EdgeNode:
    """The messages of one session, as topics and payloads."""

    def __init__(self, bd_seq: int = 0) -> None:
        self._bd_seq = metric(name="bdSeq", datatype=INT64, long=bd_seq)
        self._seq = -1
        self._values: Mapping[str, float] = {}

    def death(self) -> tuple[str, bytes]:
        return topic("NDEATH"), payload(None, None, [self._bd_seq])

    def births(self, sample: Sample) -> list[tuple[str, bytes]]:
        self._seq, self._values = -1, {}
        own = [self._bd_seq, metric(name=REBIRTH, datatype=BOOLEAN, boolean=False)]
        return [self._next("NBIRTH", sample, own), self._next("DBIRTH", sample, self._changes(sample, birth=True))]

    def data(self, sample: Sample) -> list[tuple[str, bytes]]:
        changes = self._changes(sample, birth=False)
        return [self._next("DDATA", sample, changes)] if changes else []

    def _next(self, kind: str, sample: Sample, metrics: list[bytes]) -> tuple[str, bytes]:
        self._seq = (self._seq + 1) % 256
        return topic(kind), payload(sample.time_us // 1000, self._seq, metrics)

    def _changes(self, sample: Sample, *, birth: bool) -> list[bytes]:
        metrics = []
        for channel, (name, alias, datatype) in _METRICS.items():
            if (value := sample.values[channel]) != self._values.get(channel):
                number = metric(float=Single(value)) if datatype == FLOAT else metric(int=round(10 * value) % 2**32)
                declared = metric(name=name, datatype=datatype) if birth else b""
                metrics.append(declared + metric(alias=alias, timestamp=sample.time_us // 1000) + number)
        self._values = sample.values
        return metrics


async def play(url: str, samples: AsyncIterator[Sample], faults: float = 0, seed: int = 0) -> None:
    """Publish the samples, and then die. A rebirth request is answered with the next sample."""
    chance, node, born = random.Random(seed), EdgeNode(), asyncio.Event()
    async with client_for(url, aiomqtt.Will(*node.death(), qos=1)) as client:

        async def obey() -> None:
            async for command in client.messages:
                if REBIRTH.encode() in command.payload:
                    born.clear()

        await client.subscribe(topic("NCMD"), qos=1)
        obeying = asyncio.create_task(obey())
        try:
            async for sample in samples:
                lost = born.is_set() and chance.random() < faults
                messages = node.data(sample) if born.is_set() else node.births(sample)
                born.set()
                for message in [] if lost else messages:
                    await client.publish(*message)
        finally:
            obeying.cancel()
            await client.publish(*node.death(), qos=1)

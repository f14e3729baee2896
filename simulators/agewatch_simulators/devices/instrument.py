"""An instrument that prints `$TMON,date,time,amps,oil,air*checksum` unasked."""

import asyncio
import random
from collections.abc import AsyncIterator
from pathlib import Path

from agewatch_drivers.times import to_datetime
from agewatch_simulators.links import Pty, Sample

_CHATTER = (b"TMON-3 loader 1.2, 9600 baud\r\n", b"self test... ok", b"$TMON,2026-", b"\0\xff\xfe\x80")


def sentence(sample: Sample) -> bytes:
    numbers = ",".join(f"{sample.values[channel]:.1f}" for channel in ("load_a", "top_oil_c", "ambient_c"))
    body = f"TMON,{to_datetime(sample.time_us):%Y-%m-%d,%H:%M:%S},{numbers}".encode()
    checksum = 0
    for byte in body:
        checksum ^= byte
    return b"$%s*%02X" % (body, checksum)


async def play(path: Path, samples: AsyncIterator[Sample], faults: float = 0, seed: int = 0) -> None:
    chance = random.Random(seed)
    with Pty(path) as line:
        async for sample in samples:
            data = sentence(sample) + b"\r\n"
            if chance.random() < faults:
                data = chance.choice(_CHATTER) + data[:-2] + chance.choice((b"\r", b"\n", b"\r\n"))
                cut = chance.randrange(len(data))
                await line.write(data[:cut])
                await asyncio.sleep(0.02)
                data = data[cut:]
            await line.write(data)
        await line.drained()

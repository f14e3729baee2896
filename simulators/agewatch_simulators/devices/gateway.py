"""A gateway that publishes nested JSON in kA, °F and K, with Korean local time and a quality for each sensor."""

import json
import random
from collections.abc import AsyncIterator
from typing import Any
from zoneinfo import ZoneInfo

from agewatch_drivers.times import to_datetime
from agewatch_simulators.links import Sample, client_for

TOPIC = "substation/TR-01/telemetry"


def document(sample: Sample) -> dict[str, Any]:
    values = sample.values
    return {
        "ts": to_datetime(sample.time_us).astimezone(ZoneInfo("Asia/Seoul")).strftime("%d.%m.%Y %H:%M:%S"),
        "windings": [{"kA": round(values["load_a"] / 1000, 4), "q": "GOOD"}],
        "oil": {"top": {"degF": round(values["top_oil_c"] * 1.8 + 32, 2), "q": "GOOD"}},
        "air": {"K": round(values["ambient_c"] + 273.15, 2)},
    }


async def play(url: str, samples: AsyncIterator[Sample], faults: float = 0, seed: int = 0) -> None:
    chance = random.Random(seed)
    async with client_for(url) as client:
        async for sample in samples:
            message = document(sample)
            if chance.random() < faults:
                message |= chance.choice([{"oil": {"top": {"degF": 32, "q": "BAD"}}}, {"air": {"K": -999}}])
            await client.publish(TOPIC, json.dumps(message), qos=1)

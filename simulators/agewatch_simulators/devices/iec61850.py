"""A transformer monitor that serves IEC 61850 with one buffered report. Its model is in monitor.icd."""

import asyncio
import random
from collections.abc import AsyncIterator
from pathlib import Path

from open61850.data import BitStringData, BoolData
from open61850.server import IedModel, MmsServer

from agewatch_drivers.times import to_datetime
from agewatch_simulators.links import Sample

_POINTS = {
    "load_a": ("TR1MON/MMXU1.A.phsA", "cVal.mag.f"),
    "top_oil_c": ("TR1MON/STMP1.Tmp", "mag.f"),
    "ambient_c": ("TR1MON/MMET1.EnvTmp", "mag.f"),
}
_GOOD, _INVALID = BitStringData(b"\x00\x00", 3), BitStringData(b"\x40\x00", 3)
_LOOK_S = 0.005


class Monitor(MmsServer):
    def __init__(self, port: int) -> None:
        super().__init__(IedModel.from_scl(Path(__file__).with_name("monitor.icd")), "127.0.0.1", port, controls=False)
        for data_object, _ in _POINTS.values():
            self.model.set(f"{data_object}.q[MX]", _INVALID)

    def start(self) -> None:
        """Start with the block buffering, which open61850's does only once it has been enabled."""
        super().start()
        for block in self.reports.controls.values() if self.reports else ():
            block.ever_enabled = True

    @property
    def is_reporting(self) -> bool:
        return self.model.get("TR1MON/LLN0$BR$brcb01$RptEna") == BoolData(True)

    def show(self, sample: Sample) -> None:
        with self.model.batch():
            for channel, (data_object, attribute) in _POINTS.items():
                self.model.set(f"{data_object}.t[MX]", to_datetime(sample.time_us))
                self.model.set(f"{data_object}.{attribute}[MX]", sample.values[channel])
                self.model.set(f"{data_object}.q[MX]", _GOOD)


async def play(port: int, samples: AsyncIterator[Sample], faults: float = 0, seed: int = 0) -> None:
    """Serve on a TCP port. After each sample, wait until a client has the block; at the end, for its next read."""
    monitor, chance, reads = Monitor(port), random.Random(seed), list[object]()
    with monitor:
        monitor.start()
        async for sample in samples:
            monitor.show(sample)
            if chance.random() < faults:
                for connection in list(monitor.connections):
                    connection.close()
            await asyncio.sleep(_LOOK_S)
            while not monitor.is_reporting:
                await asyncio.sleep(_LOOK_S)
        monitor.read_hooks.append(lambda _, name: reads.append(name))
        while not (reads and monitor.is_reporting):
            await asyncio.sleep(_LOOK_S)

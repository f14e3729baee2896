"""Simulated station devices, which outlive the daemon's kills. Each feeds a transformer that has its kind's name."""

import asyncio
import importlib
import threading

from agewatch_simulators.links import Sample
from agewatch_simulators.servers import free_port
from tests.harness import MINUTE, T0, TRANSFORMER
from tests.station_rig import CHANNELS, by_channel, stored_until

SAMPLES_A_ROUND = 8
# So that a round's samples are still coming when its fault strikes.
_PAUSE_S = 0.12
# For each kind: the keys of its source, those of its device, and the points of `CHANNELS`.
KINDS = {
    "iec104": ('timezone = "UTC"', "common_address = 1", ["address = 4002", "address = 4001"]),
    "dnp3": ('interval = "200ms"', "", ["index = 0", "index = 1"]),
    "iec61850": (
        "",
        'report = "TR1MON/LLN0.BR.brcb01"',
        ['reference = "TR1MON/MMXU1.A.phsA"', 'reference = "TR1MON/STMP1.Tmp"'],
    ),
    "opcua": ('interval = "200ms"\nrefresh = "2s"', "", [f'node = "ns=2;s={name}"' for name in ("Current", "TopOil")]),
}


def assets(kinds):
    return "".join(f"[assets.{kind}]{TRANSFORMER}" for kind in kinds)


class Stations:
    def __init__(self, kinds):
        self.ports = {kind: free_port() for kind in kinds}
        self.shown = []
        """The time, load and top oil of each sample."""
        self._loop, self._closing = asyncio.new_event_loop(), asyncio.Event()
        self._queues = {kind: asyncio.Queue() for kind in kinds}
        self._thread = threading.Thread(target=self._loop.run_until_complete, args=[self._serve()], daemon=True)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._loop.call_soon_threadsafe(self._closing.set)
        self._thread.join()
        self._loop.close()

    async def _serve(self):
        async with asyncio.TaskGroup() as group:
            for kind, port in self.ports.items():
                simulator = importlib.import_module(f"agewatch_simulators.devices.{kind}")
                group.create_task(simulator.play(port, self._samples(kind)))
            await self._closing.wait()
            for task in asyncio.all_tasks() - {asyncio.current_task()}:
                task.cancel()

    async def _samples(self, kind):
        while True:
            yield await self._queues[kind].get()
            await asyncio.sleep(_PAUSE_S)

    @property
    def sources(self):
        text = ""
        for kind, port in self.ports.items():
            keys, device, points = KINDS[kind]
            url = f"{'opc.tcp' if kind == 'opcua' else 'tcp'}://127.0.0.1:{port}"
            entries = ", ".join(f'{{ {key}, channel = "{name}" }}' for key, name in zip(points, CHANNELS, strict=True))
            text += f'[[sources]]\nkind = "{kind}"\nurl = "{url}"\n{keys}\n'
            text += f'[[sources.devices]]\nasset = "{kind}"\n{device}\nmap = [{entries}]\n'
        return text

    def show_more(self, chance):
        """Have each device show a round's samples. Every value is a change, and exact in each protocol."""
        for number in range(len(self.shown), len(self.shown) + SAMPLES_A_ROUND):
            time_us = T0 + number * 10 * MINUTE
            load_a, oil_c = 900.0 + 2 * chance.randrange(50) + number % 2, 70 + chance.randrange(2) + number % 2 / 2
            self.shown.append((time_us, load_a, oil_c))
            sample = Sample(time_us, {"load_a": load_a, "top_oil_c": oil_c, "ambient_c": 20.0})
            for queue in self._queues.values():
                self._loop.call_soon_threadsafe(queue.put_nowait, sample)

    def messages(self):
        """Return what has been shown, as MQTT messages."""
        payloads = [dict(zip(("time", *CHANNELS), row, strict=True)) for row in self.shown]
        return [(f"agewatch/{kind}", payload) for kind in self.ports for payload in payloads]

    def check_stored(self, rig):
        """Run the daemon until it has each device's last event. Every event must be there, with no other and no gap."""
        expected, last_us = by_channel(self.shown), self.shown[-1][0]
        rig.start()
        for kind in self.ports:
            rig.wait(
                lambda _, kind=kind: all(
                    found[-1:] == expected[name][-1:] for name, found in stored_until(rig, last_us, kind).items()
                )
            )
            assert stored_until(rig, last_us, kind) == expected, kind
            # A device has no good value before its first sample.
            reasons = rig.status()["assets"][kind]["quarantined_by_reason"]
            assert reasons.keys() <= {"bad_quality"}, (kind, reasons)
        rig.stop()

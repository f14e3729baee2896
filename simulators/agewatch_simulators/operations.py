"""A breaker's relay, a transformer's through-fault recorder and a tap changer, with counters that misbehave."""

import json
import math
import random
from collections.abc import Iterator
from dataclasses import dataclass
from enum import StrEnum
from typing import Annotated

import typer

from agewatch_drivers.times import DAY_US, HOUR_US, SECOND_US, now_us
from agewatch_simulators.device import AssetOption, MqttOption, PtyOption, SeedOption, SpeedOption, play
from agewatch_simulators.links import Sample, client_for
from agewatch_simulators.stage import Scene, Stage

app = typer.Typer()

_PHASES = ("l1", "l2", "l3")


class CounterFault(StrEnum):
    WRAP = "wrap"
    RESET = "reset"
    REPLACED = "replaced"
    GLITCH = "glitch"


def _shown(count: int, fault: CounterFault | None, count_at_fault: int | None, is_fault_now: bool) -> int:
    """Return what a counter shows for a true count. `count_at_fault` is None before the fault."""
    if fault is CounterFault.WRAP:
        return (2**16 - 10 + count) % 2**16
    if count_at_fault is not None and fault in (CounterFault.RESET, CounterFault.REPLACED):
        return count - count_at_fault + (41_000 if fault is CounterFault.REPLACED else 0)
    return 0 if fault is CounterFault.GLITCH and is_fault_now else 1200 + count


@dataclass
class Device:
    """It is looked at every hour, and its counter is read then. `count` is the true number of operations so far."""

    per_day: float
    fault: CounterFault | None = None
    """It happens halfway, except that a counter wraps at its tenth operation."""
    lost_share: float = 0.0
    """Of the messages that tell of single operations."""
    seed: int = 0
    count: int = 0
    counter_channel = ""

    def hour(self, time_us: int, chance: random.Random) -> Iterator[list[Sample]]:
        """Yield the messages of each operation in the hour from a time."""
        raise NotImplementedError

    def samples(self, days: float, end_us: int) -> Iterator[Sample]:
        chance, hours, count_at_fault = random.Random(self.seed), round(days * 24), None
        for hour in range(hours + 1):
            time_us, is_halfway = end_us - (hours - hour) * HOUR_US, hour == hours // 2
            count_at_fault = self.count if is_halfway else count_at_fault
            yield Sample(time_us, {self.counter_channel: _shown(self.count, self.fault, count_at_fault, is_halfway)})
            for messages in self.hour(time_us, chance) if hour < hours else ():
                self.count += 1
                yield from messages if chance.random() >= self.lost_share else ()

    def moments(self, time_us: int, chance: random.Random) -> list[int]:
        """Return the times of the hour's operations, which keep clear of the counter's readings and of each other."""
        slots = range(time_us + 900 * SECOND_US, time_us + HOUR_US - 120 * SECOND_US, 120 * SECOND_US)
        return [slot_us for slot_us in slots if chance.random() < self.per_day / 24 / len(slots)]


class Breaker(Device):
    """One opening in five clears a fault of 2 to 12 kA on one to three poles. The others break load."""

    counter_channel = "operations_count"

    def hour(self, time_us: int, chance: random.Random) -> Iterator[list[Sample]]:
        for at_us in self.moments(time_us, chance):
            faulted = chance.sample(_PHASES, chance.choice([1, 1, 2, 3])) if chance.random() < 0.2 else []
            ka = {phase: chance.uniform(2, 12) if phase in faulted else chance.uniform(0.1, 0.6) for phase in _PHASES}
            yield [Sample(at_us, {f"interrupted_{phase}_ka": round(ka[phase], 3) for phase in _PHASES})]


class FaultRecorder(Device):
    """It suits a base of 1 kA and an impedance of 10 %, and sends each duration in a message of its own."""

    counter_channel = "fault_count"

    def hour(self, time_us: int, chance: random.Random) -> Iterator[list[Sample]]:
        for at_us in self.moments(time_us, chance):
            faulted = chance.sample(_PHASES, chance.choice([1, 1, 2, 3]))
            yield [
                Sample(at_us, {f"fault_current_{phase}_ka": round(chance.uniform(3, 9), 3) for phase in faulted}),
                Sample(at_us + SECOND_US, {"fault_duration_s": round(chance.uniform(0.06, 0.5), 3)}),
            ]


@dataclass
class TapChanger(Device):
    """It follows the day's load about position 9, and reports each new position."""

    position: int = 9
    counter_channel = "tap_count"

    def hour(self, time_us: int, chance: random.Random) -> Iterator[list[Sample]]:
        wanted = 9 + 3 * math.sin(2 * math.pi * time_us / DAY_US)
        for at_us in self.moments(time_us, chance):
            self.position += 1 if self.position < wanted else -1
            yield [Sample(at_us, {"tap_position": self.position})]


def _add_command(name: str, kind: type[Device], usual_asset: str, usual_per_day: float, summary: str) -> None:
    @app.command(name, help=summary)
    def command(
        asset: AssetOption = usual_asset,
        mqtt: MqttOption = None,
        pty: PtyOption = None,
        days: Annotated[float, typer.Option(min=0, max=10_000, help="How much history to play; it ends now.")] = 365,
        per_day: Annotated[float, typer.Option(min=0, max=400, help="The mean number of operations.")] = usual_per_day,
        lost: Annotated[float, typer.Option(min=0, max=1, help="The share that only the counter tells of.")] = 0,
        counter_fault: Annotated[CounterFault | None, typer.Option(help="What goes wrong with the counter.")] = None,
        speed: SpeedOption = 0,
        seed: SeedOption = 0,
    ) -> None:
        device = kind(per_day, counter_fault, lost, seed)
        play(asset, device.samples(days, now_us() // SECOND_US * SECOND_US), mqtt, pty, speed)
        print(f"It made {device.count} operations.")


_add_command("breaker", Breaker, "s1", 0.5, "A breaker's relay: each pole's current at each opening, and a counter.")
_add_command(
    "through-faults", FaultRecorder, "t1", 0.1, "A transformer's relay: each fault that it feeds, and a counter."
)
_add_command("tap-changer", TapChanger, "t1", 12, "A tap changer: its position at each step, and a counter.")


def scene(stage: Stage) -> Scene:
    """Three weeks of the demo's switch and of its overloaded transformer. The tap changer's counter has wrapped."""
    devices: dict[str, list[Device]] = {
        "s1": [Breaker(1.5, lost_share=0.05)],
        "t2": [FaultRecorder(0.3), TapChanger(12, CounterFault.WRAP)],
    }

    async def playing() -> None:
        async with client_for(stage.broker_url) as client:
            for asset, its_devices in devices.items():
                samples = (sample for device in its_devices for sample in device.samples(21, stage.now_us))
                history = [{"time": time_us, **values} for time_us, values in samples]
                await client.publish(f"agewatch/{asset}", json.dumps(history), qos=1)

    toml = """
[assets.s1.contacts]
curve = [[1.2, 10000], [8, 150], [20, 12]]
initial_wear_pct = 35
overhaul_operations = 2000
initial_operations = 640

[assets.t2.taps]
overhaul_operations = 50000
initial_operations = 31200

[assets.t2.through_faults]
impedance_pct = 10
"""
    return Scene(toml, playing)

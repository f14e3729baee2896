"""A transformer's oil, in which a fault may develop, as a gas monitor and a laboratory measure it."""

import itertools
import math
import random
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Annotated

import typer

from agewatch_drivers.errors import InputError, suggest
from agewatch_drivers.times import DAY_US, HOUR_US, SECOND_US, now_us
from agewatch_simulators.device import AssetOption, MqttOption, PtyOption, SeedOption, SpeedOption, play, step_us
from agewatch_simulators.links import Sample, mqtt_link, paced
from agewatch_simulators.stage import Scene, Stage
from agewatch_simulators.transformer import NAMEPLATE, Transformer

app = typer.Typer()

FAULTS = {
    "hot-metal": {"h2": 0.5, "ch4": 1.8, "c2h6": 0.6, "c2h4": 3.0, "c2h2": 0.03},
    "hot-paper": {"h2": 0.2, "ch4": 1.2, "c2h6": 0.8, "c2h4": 0.2, "co": 8, "co2": 20},
    "arcing": {"h2": 3.0, "ch4": 0.9, "c2h6": 0.1, "c2h4": 1.4, "c2h2": 1.8},
    "partial-discharge": {"h2": 8.0, "ch4": 0.6, "c2h6": 0.05},
}
"""What each adds in a day, in ppm."""

_SOUND_PPM = {"h2": 18, "ch4": 9, "c2h6": 7, "c2h4": 3, "c2h2": 0.2, "co": 280, "co2": 2400, "o2": 22000, "n2": 60000}
_SOUND_PPM |= {"water": 8}
_NOISE_PPM = {"h2": 2.5, "c2h2": 0.1}
_LAB_TESTS = {"lab_acidity_mg_g": 0.06, "lab_breakdown_kv": 62, "lab_furan_ppm": 0.15}
_FAILED_SHARE = 0.005
_STRAY_SHARE = 0.01


@dataclass(frozen=True)
class Oil:
    fault: str | None = None
    fault_us: int = 0
    seed: int = 0
    paper_water_pct: float | None = None

    def true_ppm(self, time_us: int) -> dict[str, float]:
        """Gas and water follow the season by a twentieth, and the fault adds to them at a steady rate."""
        season = 1 + 0.05 * math.cos(2 * math.pi * (time_us / DAY_US - 200) / 365.25)
        days, added = max(time_us - self.fault_us, 0) / DAY_US, FAULTS[self.fault] if self.fault else {}
        return {gas: ppm * season + added.get(gas, 0) * days for gas, ppm in _SOUND_PPM.items()}

    def monitor(self, time_us: int) -> dict[str, float]:
        """Return one analysis, with noise. Now and then a value strays, or the analysis fails and gives zeros."""
        chance = random.Random(f"monitor {self.seed} {time_us}")
        works, values = chance.random() >= _FAILED_SHARE, {}
        for gas, ppm in self.true_ppm(time_us).items():
            read = chance.gauss(ppm, math.hypot(_NOISE_PPM.get(gas, 0.3), 0.01 * ppm))
            read *= chance.uniform(0.5, 2) if chance.random() < _STRAY_SHARE else 1
            values[f"{gas}_ppm"] = round(max(read, 0), 1) * works
        if self.paper_water_pct and works:
            oil_c, ppm = self.water(time_us)
            values |= {"water_sensor_c": round(oil_c, 1), "water_ppm": round(ppm * chance.gauss(1, 0.03), 1)}
        return values

    def water(self, time_us: int) -> tuple[float, float]:
        """Return the oil's °C, which follows the day, and its water in ppm, in equilibrium with the paper."""
        assert self.paper_water_pct
        oil_c = 55 + 5 * math.sin(2 * math.pi * time_us / DAY_US)
        kelvin = oil_c + 273.15
        vapour_atm = math.pow(self.paper_water_pct / 2.173e-5 / math.exp(4725.6 / kelvin), 1 / 0.6685)
        saturated_atm = math.pow(10, 8.07131 - 1730.63 / (233.426 + oil_c)) / 760  # Antoine's equation
        return oil_c, vapour_atm / saturated_atm * math.pow(10, 7.0895 - 1567 / kelvin)

    def laboratory(self, time_us: int) -> dict[str, float]:
        """Return one sample's results, within about 5 %. Gases are in whole ppm."""
        chance = random.Random(f"laboratory {self.seed} {time_us}")
        gases = {f"lab_{gas}_ppm": round(ppm * chance.gauss(1, 0.05)) for gas, ppm in self.true_ppm(time_us).items()}
        if self.paper_water_pct:
            oil_c, ppm = self.water(time_us)
            gases |= {"lab_oil_c": round(oil_c), "lab_water_ppm": round(ppm * chance.gauss(1, 0.05))}
        return gases | {test: round(value * chance.gauss(1, 0.05), 3) for test, value in _LAB_TESTS.items()}

    def samples(self, times: Iterable[int], lab_us: int | None) -> Iterator[Sample]:
        """Yield the monitor's analyses, and with one of them every `lab_us` a laboratory's."""
        due_us = 0
        for time_us in times:
            values = self.monitor(time_us)
            if lab_us and time_us >= due_us:
                values, due_us = values | self.laboratory(time_us), time_us + lab_us
            yield Sample(time_us, values)


@app.command()
def oil(
    asset: AssetOption = "t1",
    mqtt: MqttOption = None,
    pty: PtyOption = None,
    days: Annotated[float, typer.Option(min=0, max=10_000, help="How much history to play; it ends now.")] = 120,
    step: Annotated[str, typer.Option(help="The time between the monitor's analyses.")] = "4h",
    lab_days: Annotated[float, typer.Option(min=0, help="Days between laboratory samples; 0 for none.")] = 90,
    fault: Annotated[str | None, typer.Option(metavar="NAME", help=f"One of {', '.join(FAULTS)}.")] = None,
    fault_days: Annotated[float, typer.Option(min=0, max=10_000, help="How long ago the fault began.")] = 30,
    paper_water: Annotated[
        float | None, typer.Option(min=0.3, max=6, help="Water in the paper, in %. Adds the oil's temperature.")
    ] = None,
    speed: SpeedOption = 0,
    seed: SeedOption = 0,
) -> None:
    """A transformer's gas monitor and its laboratory samples."""
    if fault is not None and fault not in FAULTS:
        raise InputError(f"--fault cannot be {fault!r}. {suggest(fault, FAULTS)}")
    end_us = now_us() // SECOND_US * SECOND_US
    times = range(end_us - round(days * DAY_US), end_us + 1, step_us(step))
    simulated = Oil(fault, end_us - round(fault_days * DAY_US), seed, paper_water)
    play(asset, simulated.samples(times, round(lab_days * DAY_US)), mqtt, pty, speed)


def scene(stage: Stage) -> Scene:
    """A cool unit whose paper would last for centuries, and in which metal has been overheating for a month."""
    simulated = Oil("hot-metal", stage.now_us - 30 * DAY_US, paper_water_pct=1.2)
    lab_times = (stage.now_us - days * DAY_US for days in (780, 420, 60))
    monitor_times = range(stage.now_us - 59 * DAY_US, stage.now_us - 21 * DAY_US, 12 * HOUR_US)

    def latest_weeks() -> Iterator[Sample]:
        due_us = 0
        for time_us, values in Transformer(0.5, 0, dropouts_a_week=0).samples(stage.times(21 * DAY_US, HOUR_US)):
            if time_us >= due_us:
                values, due_us = {**values, **simulated.monitor(time_us)}, time_us + 4 * HOUR_US
            yield Sample(time_us, values)

    async def over_mqtt() -> None:
        laboratory = (Sample(time_us, simulated.laboratory(time_us)) for time_us in lab_times)
        async with mqtt_link(stage.broker_url) as send:
            async for sample in paced(
                itertools.chain(laboratory, simulated.samples(monitor_times, None), latest_weeks()), 0
            ):
                await send("t3", sample)

    ages = "commissioned = 2004-06-01\nrated_voltage_kv = 66\ninitial_aged_h = 9000\nmoisture = {initial_dp = 850}\n"
    return Scene(f'\n[assets.t3]\nname = "East transformer"\n{NAMEPLATE}{ages}', over_mqtt)

"""A transformer with three windings, a tap changer whose position changes the losses, and fans on a thermostat.

Its physics is written apart from the daemon's, in small explicit steps, so that its truth is a check on the daemon.
"""

import math
import random
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Annotated

import typer

from agewatch_drivers.times import DAY_US, HOUR_US, SECOND_US, now_us
from agewatch_simulators.device import AssetOption, MqttOption, PtyOption, SeedOption, SpeedOption, play, step_us
from agewatch_simulators.links import Sample, mqtt_link, paced
from agewatch_simulators.stage import Scene, Stage

app = typer.Typer()

NAMEPLATE = """kind = "transformer"
cooling = "ONAF"
rated_mva = 100
top_oil_rise_k = 52
hot_spot_gradient_k = 22
windings.mv = { rated_mva = 80, hot_spot_gradient_k = 24 }
windings.lv = { rated_mva = 30, hot_spot_gradient_k = 30 }
windings.no_load_loss_kw = 50
windings.hv_mv_loss_kw = 228
windings.hv_lv_loss_kw = 58
windings.mv_lv_loss_kw = 54.0625
tap_losses = { principal = 0, load_loss_kw = [[-8, 260], [0, 228], [8, 212]] }
stages.0 = { cooling = "ONAN", rated_mva = 70 }
thermostat.stages.1 = { on_c = 65, off_c = 55 }
"""

_RATED_MVA, _GRADIENTS_K = (100, 80, 30), (22, 24, 30)
# The rating as a share of the main one, and the time constants of the oil, h1 and h2 in minutes.
_FANS_OFF, _FANS_ON = (0.7, (105, 20, 105)), (1.0, (75, 14, 75))


@dataclass
class ThreeWinding:
    """The unit of `NAMEPLATE`. `aged_h` is the truth for hv, mv and lv at the last time that `samples` reached."""

    peak_pu: float = 1.0
    noise: float = 1.0
    """Scales the sensors' noise, which is 0.2 K and 0.5 % of the load."""
    seed: int = 0
    on_c: float = 65
    off_c: float = 55
    by_hot_spot: bool = False
    substep_s: float = 30
    aged_h: list[float] = field(default_factory=lambda: [0.0] * 3, init=False)
    fans: bool = field(default=False, init=False)
    oil_c: float = field(default=math.nan, init=False)
    _gradients: list[list[float]] = field(default_factory=list, init=False)

    @property
    def hot_spots_c(self) -> list[float]:
        return [self.oil_c + h1 - h2 for h1, h2 in self._gradients]

    def samples(self, times: Iterable[int]) -> Iterator[Sample]:
        chance, before = random.Random(self.seed), None
        for time_us in times:
            day = 2 * math.pi * (time_us % DAY_US) / DAY_US
            mv = 64 * self.peak_pu * (0.72 + 0.28 * math.cos(day - 4.4))
            lv = 30 * self.peak_pu * (0.7 + 0.3 * math.cos(day - 3.2))
            inputs = (mv + lv, mv, lv), round(-6 * math.cos(day - 4.4)), 18 + 5 * math.cos(day - 3.9)
            if before:
                self.run(*before[1], seconds=(time_us - before[0]) / SECOND_US)
            else:
                self.settle(*inputs)
            before, (loads, tap, ambient_c) = (time_us, inputs), inputs
            values = {
                f"{winding}load_mva": round(load * chance.gauss(1, 0.005 * self.noise), 3)
                for winding, load in zip(("", "mv_", "lv_"), loads, strict=True)
            }
            for channel, value in (("top_oil_c", self.oil_c), ("ambient_c", ambient_c)):
                values[channel] = round(chance.gauss(value, 0.2 * self.noise), 2)
            yield Sample(time_us, values | {"tap_position": tap})

    def settle(self, loads_mva: tuple[float, ...], tap: int, ambient_c: float) -> None:
        for self.fans in (False, True):
            self.oil_c, gradients_k = self._steady(loads_mva, tap, ambient_c)
            self._gradients = [[2 * gradient, gradient] for gradient in gradients_k]
            if self._watched_c() < self.on_c:
                break

    def run(self, loads_mva: tuple[float, ...], tap: int, ambient_c: float, *, seconds: float) -> None:
        count = math.ceil(seconds / self.substep_s)
        for _ in range(count):
            oil_c, gradients_k = self._steady(loads_mva, tap, ambient_c)
            oil, fast, slow = (math.exp(-seconds / count / 60 / tau) for tau in self._cooling()[1])
            before = self.hot_spots_c
            self.oil_c = oil_c + (self.oil_c - oil_c) * oil
            self._gradients = [
                [2 * goal + (h1 - 2 * goal) * fast, goal + (h2 - goal) * slow]
                for (h1, h2), goal in zip(self._gradients, gradients_k, strict=True)
            ]
            for index, ends in enumerate(zip(before, self.hot_spots_c, strict=True)):
                self.aged_h[index] += math.exp(15000 / 383 - 15000 / (sum(ends) / 2 + 273)) * seconds / count / 3600
            self.fans = self._watched_c() > (self.off_c if self.fans else self.on_c)

    def _cooling(self) -> tuple[float, tuple[int, int, int]]:
        return _FANS_ON if self.fans else _FANS_OFF

    def _watched_c(self) -> float:
        return max(self.hot_spots_c) if self.by_hot_spot else self.oil_c

    def _steady(self, loads_mva: tuple[float, ...], tap: int, ambient_c: float) -> tuple[float, list[float]]:
        """At their ratings the windings lose 200, 100 and 40 kW, which in pairs gives the nameplate's losses."""
        loads = [load / rated / self._cooling()[0] for load, rated in zip(loads_mva, _RATED_MVA, strict=True)]
        hv_kw = 200 - tap * (4 if tap < 0 else 2) / 0.64
        loss_kw = 50 + hv_kw * loads[0] ** 2 + 100 * loads[1] ** 2 + 40 * loads[2] ** 2
        gradients_k = [rated * load**1.3 for rated, load in zip(_GRADIENTS_K, loads, strict=True)]
        return ambient_c + 52 * (loss_kw / 390) ** 0.8, gradients_k


@app.command()
def three_winding(
    asset: AssetOption = "t3w",
    mqtt: MqttOption = None,
    pty: PtyOption = None,
    days: Annotated[float, typer.Option(min=0, max=10_000, help="How much history to play; it ends now.")] = 7,
    step: Annotated[str, typer.Option(help="The time between samples.")] = "5min",
    speed: SpeedOption = 3600,
    peak_pu: Annotated[float, typer.Option(min=0, max=2, help="The daily peak of lv's load.")] = 1,
    noise: Annotated[float, typer.Option(min=0, help="Sensor noise; 1 is usual.")] = 1,
    seed: SeedOption = 0,
) -> None:
    """A 100/80/30 MVA transformer with a tap changer and fans on a thermostat."""
    end_us, unit = now_us() // SECOND_US * SECOND_US, ThreeWinding(peak_pu, noise, seed)
    print(f"Its table in the site file:\n[assets.{asset}]\n{NAMEPLATE}", flush=True)
    play(asset, unit.samples(range(end_us - round(days * DAY_US), end_us + 1, step_us(step))), mqtt, pty, speed)
    print("True ageing: hv {:.3f} h, mv {:.3f} h, lv {:.3f} h".format(*unit.aged_h))


def scene(stage: Stage) -> Scene:
    """A sound unit whose smallest winding ages fastest."""

    async def over_mqtt() -> None:
        samples = ThreeWinding(1.1, substep_s=120).samples(stage.times(7 * DAY_US, HOUR_US // 2))
        async with mqtt_link(stage.broker_url) as send:
            async for sample in paced(samples, 2 * DAY_US / SECOND_US):
                await send("t3w", sample)

    return Scene(f'\n[assets.t3w]\nname = "Three-winding transformer"\n{NAMEPLATE}initial_aged_h = 20000\n', over_mqtt)

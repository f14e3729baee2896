"""A water-cooled generator whose bars are surveyed every so often, and some of which leak.

Its physics is written apart from the daemon's, so that its truth is a check on the daemon.
"""

import asyncio
import math
import sys
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

import numpy as np
import typer

from agewatch.physics import Floats
from agewatch_drivers.errors import InputError
from agewatch_drivers.times import DAY_US, SECOND_US, now_us, to_iso
from agewatch_simulators.device import AssetOption, MqttOption, PtyOption, SeedOption, play
from agewatch_simulators.links import Sample, mqtt_link
from agewatch_simulators.stage import Scene, Stage

app = typer.Typer()

POINTS = ("top", "out", "in")
YEAR_US = 365 * DAY_US
_BAR_US = 120 * SECOND_US
_MEANS_PF = np.array([52.0, 47.0, 49.0])
_SIGMAS_PF = np.array([1.2, 1.0, 1.1])

Law = Literal["fick", "linear", "accelerating", "logistic", "exponential", "compound"]
Slip = Literal["decimal", "unit", "swap", "digit"]


class Leak(NamedTuple):
    bar: int
    onset_years: float
    sigmas: tuple[float, ...]
    """A at each point, in standard deviations of dry bars."""
    k: float
    law: Law = "fick"
    """The others reach half of A when Fick's law does, but by another road."""

    def share(self, years: Floats) -> Floats:
        age = np.maximum(years - self.onset_years, 0)
        halves = age / (math.log(2) / self.k) ** (4 / 3)
        share: Floats = {
            "fick": 1 - np.exp(-self.k * age**0.75),
            "linear": halves / 2,
            "accelerating": halves**2 / 2,
            "logistic": 1 / (1 + np.exp(5 * (1 - halves))),
            "exponential": np.expm1(np.minimum(2 * halves, 100)) / (2 * math.expm1(2)),
            "compound": (1 - np.exp(-self.k * age**0.75)) / 2 + halves**3 / 4,
        }[self.law]
        return share


class Typo(NamedTuple):
    """One value that is written down wrongly."""

    years: float
    bar: int
    point: str = "top"
    slip: Slip = "decimal"

    def written(self, true_pf: float) -> float:
        tens, units = divmod(int(true_pf), 10)
        return {
            "decimal": true_pf * 10,
            "unit": true_pf / 1000,
            "swap": 10 * units + tens + true_pf % 1,
            "digit": true_pf + 10,
        }[self.slip]


@dataclass
class Generator:
    """Times are years from the first survey."""

    bars: int = 42
    leaks: Sequence[Leak] = ()
    correlation: float = 0.6
    noise: float = 0.2
    """The instrument's share of the spread of dry bars, as a standard deviation. The rest stays with each bar."""
    offset_sigmas: float = 2.0
    """The spread of the surveys' own offsets."""
    seed: int = 0
    typos: Sequence[Typo] = ()
    new_meter_years: float = math.inf
    meter_gain: float = 1.0
    """How many times higher the new meter reads."""
    own: Floats = field(init=False)

    def __post_init__(self) -> None:
        self._chance = np.random.default_rng(self.seed)
        self._correlations = np.full((3, 3), self.correlation) + (1 - self.correlation) * np.eye(3)
        self.own = self._draw() * math.sqrt(1 - self.noise**2)

    def _draw(self) -> Floats:
        return self._chance.standard_normal((self.bars, 3)) @ np.linalg.cholesky(self._correlations).T

    def _true_sigmas(self, bar: int, years: Floats) -> Floats:
        wetting = (np.outer(leak.share(years), leak.sigmas) for leak in self.leaks if leak.bar == bar)
        return sum(wetting, np.tile(self.own[bar - 1], (len(years), 1)))

    def survey(self, years: float) -> Floats:
        """Measure every bar, and return pF by bar and point."""
        sigmas = self.own.copy()
        for leak in self.leaks:
            sigmas[leak.bar - 1] = self._true_sigmas(leak.bar, np.array([years]))[0]
        offset = self._chance.normal(0, self.offset_sigmas) * self._chance.uniform(0.8, 1.2, 3)
        readings: Floats = _MEANS_PF + _SIGMAS_PF * (sigmas + offset + self.noise * self._draw())
        if years >= self.new_meter_years:
            readings *= self.meter_gain
        for typo in self.typos:
            if typo.years == years:
                place = typo.bar - 1, POINTS.index(typo.point)
                readings[place] = typo.written(readings[place])
        return readings

    def crossing_years(self, bar: int, dmd2: float, until_years: float) -> float:
        """Return when a bar's DMD², without noise and with the true Σ, reaches a value; infinity if it does not."""
        years = np.arange(0, until_years, 1 / 365)
        raised = np.maximum(self._true_sigmas(bar, years), 0)
        over = (raised * np.linalg.solve(self._correlations, raised.T).T).sum(axis=1) >= dmd2
        return float(years[over.argmax()]) if over.any() else math.inf

    def samples(self, first_us: int, years: Iterable[float]) -> Iterator[Sample]:
        """Yield a sample a bar, two minutes apart, for a survey at each of the times."""
        for year in years:
            start_us = first_us + round(year * YEAR_US / SECOND_US) * SECOND_US
            for index, row in enumerate(self.survey(year).round(3).tolist()):
                values = {f"bar{index + 1}.{point}": value for point, value in zip(POINTS, row, strict=True)}
                yield Sample(start_us + index * _BAR_US, values)


def random_leaks(chance: np.random.Generator, count: int, bars: int, years: float, law: Law = "fick") -> list[Leak]:
    """Return leaks that start from a year before the first survey to a year before the last.

    They end 6 to 30 σ high at their wettest point, and get 63 % of the way in 3 to 30 years.
    """
    leaks = []
    for bar in chance.choice(bars, count, replace=False).tolist():
        reach = chance.uniform(0.4, 1, 3)
        sigmas = 6 * 5 ** chance.random() * reach / reach.max()
        k = (3 * 10 ** chance.random()) ** -0.75
        leaks.append(Leak(bar + 1, chance.uniform(-1, years - 1), tuple(sigmas.tolist()), k, law))
    return leaks


def flood(chance: np.random.Generator, count: int, bars: int, onset_years: float, k: float = 100) -> list[Leak]:
    """Return leaks that start together, and end 3 to 12 σ high at every point: at once, unless `k` is lowered."""
    numbers = (chance.choice(bars, count, replace=False) + 1).tolist()
    return [Leak(number, onset_years, (chance.uniform(3, 12),) * 3, k) for number in numbers]


@app.command()
def stator(
    asset: AssetOption = "g1",
    mqtt: MqttOption = None,
    pty: PtyOption = None,
    bars: Annotated[int, typer.Option(min=1, max=500)] = 42,
    surveys: Annotated[int, typer.Option(min=1, max=30, help="How many; the last was yesterday.")] = 6,
    months: Annotated[float, typer.Option(min=0.5, max=60, help="The time between surveys.")] = 12,
    leaks: Annotated[int, typer.Option(min=0, help="How many bars leak.")] = 2,
    noise: Annotated[float, typer.Option(min=0, max=1, help="The instrument's share of the bars' spread.")] = 0.2,
    dmd2: Annotated[float, typer.Option(min=0, help="Tell when each leak truly reaches this DMD².")] = 70,
    seed: SeedOption = 0,
    flooded: Annotated[int, typer.Option(min=0, help="How many bars get 3 to 12 σ wet before the last survey.")] = 0,
    typo: Annotated[int, typer.Option(min=0, help="The survey, from 1, in which bar1.top is 10 pF too high.")] = 0,
    meter_gain: Annotated[float, typer.Option(min=0.01, max=100, help="Of a new meter, in the last survey.")] = 1,
) -> None:
    """A generator whose bars are measured at top, out and in."""
    years = [index * months / 12 for index in range(surveys)]
    for option, count in (("--leaks", leaks), ("--flooded", flooded)):
        if count > bars:
            raise InputError(f"{option}: {count} is more than the {bars} bars.")
    if typo > surveys:
        raise InputError(f"--typo: there is no survey {typo} among {surveys}.")
    if years[-1] > 35:
        raise InputError("--surveys and --months span more than 35 years. Lower one of them.")
    leaking = random_leaks(np.random.default_rng([seed, 1]), leaks, bars, years[-1])
    leaking += flood(np.random.default_rng([seed, 2]), flooded, bars, years[-1] - months / 24)
    typos = [Typo(years[typo - 1], 1, slip="digit")] if typo else []
    unit = Generator(
        bars, leaking, noise=noise, seed=seed, typos=typos, new_meter_years=years[-1], meter_gain=meter_gain
    )
    first_us = (now_us() - round(years[-1] * YEAR_US) - DAY_US) // SECOND_US * SECOND_US
    play(asset, unit.samples(first_us, years), mqtt, pty, speed=0)

    def day(years: float) -> str:
        return f"on {to_iso(first_us + round(years * YEAR_US))[:10]}" if math.isfinite(years) else "in no 100 years"

    for leak in sorted(leaking):
        crossing = unit.crossing_years(leak.bar, dmd2, 100)
        print(f"Bar {leak.bar} began to leak {day(leak.onset_years)}, and reaches a DMD² of {dmd2:g} {day(crossing)}.")


async def _import_surveys(folder: Path, asset: str, samples: Iterable[Sample]) -> None:
    """Write the samples as a sheet, and import it into the folder's site."""
    sheet = folder / f"{asset}-surveys.csv"
    rows = (f"{to_iso(time_us)},{channel},{pf}\n" for time_us, values in samples for channel, pf in values.items())
    sheet.write_text("time,channel,value\n" + "".join(rows), encoding="utf-8")
    command = "import", sheet, "--asset", asset, "--by", "demo", "-c", folder / "site.toml"
    # In a session of its own, it is spared the terminal's Ctrl-C and is ended from here.
    process = await asyncio.create_subprocess_exec(
        sys.executable, "-m", "agewatch", *command, stdout=asyncio.subprocess.DEVNULL, start_new_session=True
    )
    try:
        if await process.wait():
            raise OSError(f"{sheet} could not be imported")
    finally:
        if process.returncode is None:
            process.kill()
            await process.wait()


def scene(stage: Stage) -> Scene:
    """Six yearly surveys of a generator with one bar well on its way to faulty."""
    unit = Generator(leaks=[Leak(17, 0.6, (36, 30, 28), 0.075)], noise=0.1, seed=2)

    async def surveys() -> None:
        first_us = stage.now_us - 5 * YEAR_US - DAY_US
        async with mqtt_link(stage.broker_url) as send:
            for sample in unit.samples(first_us, [5]):
                await send("g1", sample)
        # Sent live, readings that are years old would be taken for a wrong clock.
        await _import_surveys(stage.folder, "g1", unit.samples(first_us, range(5)))

    toml = f"""
[assets.g1]
name = "Unit 1 generator"
kind = "stator"
bars = 42
groups = {{ collector = ["top", "out", "in"] }}
next_overhaul = {to_iso(stage.now_us + 2 * YEAR_US)[:10]}
"""
    return Scene(toml, surveys)

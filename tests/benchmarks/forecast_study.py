"""How often the forecast's range holds the true remaining life, on simulated fleets.

The truth comes from running each unit on, hour by hour, with equations that are written out here and share nothing
with the product. Arguments: the number of units for each length of data (half for the two longest), and the first seed.
"""

import sys
import time

import numpy as np
from scipy.signal import lfilter

from agewatch.assets.model import WhatIf
from agewatch.ledger.replay import Progress, advance, report
from agewatch_drivers.readings import Series
from tests.harness import HOUR, T0, TRANSFORMER, model_of

YEAR_H = 8766
LENGTHS_H = {
    "1 week": 168,
    "1 month": 730,
    "3 months": 2191,
    "6 months": 4383,
    "1 year": YEAR_H,
    "2 years": 2 * YEAR_H,
    "5 years": 5 * YEAR_H,
    "10 years": 10 * YEAR_H,
}
CABLE = 'kind = "cable"\nactivation_energy_kj_mol = 94.39\nreference_c = 50\nlife_years = 30\n'


def lagged(values, tau_h):
    """Return a first-order lag at the end of each hour."""
    keep = np.exp(-1 / tau_h)
    return lfilter([1 - keep], [1, -keep], values, zi=[keep * values[0]])[0]


class Weather:
    """A climate and a pattern of load, drawn at random, and then a year of them at a time."""

    def __init__(self, chance):
        self.chance, self.start_h = chance, int(chance.integers(YEAR_H))
        self.mean_c, self.season_k = chance.uniform(8, 25), chance.uniform(3, 14)
        self.summer = chance.choice([0.55, 0.05])
        self.load_season, self.load_peak = chance.uniform(0, 0.2), self.summer + chance.choice([0, 0, 0.5])
        self.twice, self.daily, self.weekend = (
            chance.uniform(0, 0.06),
            chance.uniform(0.1, 0.3),
            chance.uniform(0, 0.15),
        )
        self.noise, self.yearly_noise = chance.uniform(0.02, 0.06), chance.uniform(0, 0.015)
        self.growth_pct = float(chance.choice([0, chance.uniform(0, 4)], p=[0.3, 0.7]))

    def wander(self, spread, tau_h):
        draws = self.chance.standard_normal(YEAR_H + 1)
        keep = np.exp(-1 / tau_h)
        return spread * lfilter([np.sqrt(1 - keep**2)], [1, -keep], draws[1:], zi=[keep * draws[0]])[0]

    def year(self, number, now_h):
        """Return the ambient, and the load as a share of its mean at `now_h`."""
        since = number * YEAR_H + np.arange(YEAR_H)
        hours = since + self.start_h
        turn, day = 2 * np.pi * hours / YEAR_H, np.cos(2 * np.pi * (hours % 24 - 15) / 24)
        ambient = self.mean_c + self.season_k * np.cos(turn - 2 * np.pi * self.summer) + 4 * day
        ambient += self.wander(2.5, 96) + self.chance.normal(0, 0.5)
        peak = turn - 2 * np.pi * self.load_peak
        load = (1 + self.load_season * np.cos(peak) + self.twice * np.cos(2 * peak)) * (1 + self.daily * day)
        load *= 1 - self.weekend * (hours // 24 % 7 >= 5)
        load *= np.exp(self.wander(self.noise, 48) + self.chance.normal(0, self.yearly_noise))
        return ambient, load * (1 + self.growth_pct / 100) ** ((since - now_h) / YEAR_H)


def transformer(size, ambient, load):
    """Return the channels and each hour's ageing, by IEC 60076-7's equations for ONAF, in thirds of an hour."""
    load = np.minimum(load * (0.6 + 0.3 * size), 2.4)
    oil = np.repeat(ambient + 52 * ((1 + 6 * load**2) / 7) ** 0.8, 3)
    gradient = np.repeat(26 * load**1.3, 3)
    ends = lagged(oil, 3 * 1.25) + 2 * lagged(gradient, 3 * 14 / 60) - lagged(gradient, 3 * 1.25)
    aged_h = np.exp(15000 / 383 - 15000 / (ends + 273)).reshape(-1, 3).mean(axis=1)
    return {"load_pu": load, "ambient_c": ambient}, aged_h


def cable(size, ambient, load):
    """The cable lies indoors or in the ground, where it feels half of the weather."""
    temperature = np.minimum(20 + (ambient - 16) / 2 + (15 + 15 * size) * lagged(load**2, 2), 240)
    return {"temperature_c": temperature}, np.exp(94390 / 8.314462618 * (1 / 323.15 - 1 / (temperature + 273.15)))


KINDS = {"transformer": (transformer, TRANSFORMER, 180_000), "cable": (cable, CABLE, 30 * 8760)}


def trial(kind, length_h, seed):
    """Return the true growth and remaining years, and the quantiles with that growth given and with none."""
    (physics, table, life_h), chance = KINDS[kind], np.random.default_rng([seed, length_h])
    weather, size, used_h = Weather(chance), chance.random(), chance.uniform(0.2, 0.9) * life_h
    years = [physics(size, *weather.year(number, length_h)) for number in range(length_h // YEAR_H + 1)]
    seen = {name: np.concatenate([year[0][name] for year in years])[: length_h + 1] for name in years[0][0]}
    aged_h = np.concatenate([year[1] for year in years])
    initial_h = max(used_h - aged_h[:length_h].sum(), 0)
    left_h, ahead, hours, number = life_h - initial_h - aged_h[:length_h].sum(), aged_h[length_h:], 0, len(years)
    while ahead.sum() < left_h and hours < 100 * 8760:
        left_h, hours = left_h - ahead.sum(), hours + len(ahead)
        ahead, number = physics(size, *weather.year(number, length_h))[1], number + 1
    truth = (hours + ahead.cumsum().searchsorted(left_h)) / 8760

    model = model_of(f"{table}initial_aged_h = {initial_h}\ncross_checks = false")
    times = T0 + (weather.start_h + np.arange(length_h + 1)) * HOUR
    progress, _, _ = advance(model, Progress(model.state_type()), {n: Series.of(times, v) for n, v in seen.items()})
    status = report(model, progress)
    found = model.forecast(progress.state, status, WhatIf(weather.growth_pct)), status["forecast"]
    ranges = [[np.inf if end is None else end for end in one["remaining_life_years"].values()] for one in found]
    return weather.growth_pct, truth if truth <= 100 else np.inf, *ranges


def summary(truth, ranges):
    """Leave out the units whose truth and whole range are beyond the horizon, which would hold for nothing."""
    telling = np.isfinite(truth) | np.isfinite(ranges[:, 0])
    truth, (low, median, high) = truth[telling], ranges[telling].T
    early, late = np.mean(truth < low), np.mean(truth > high)
    finite = np.isfinite(median) & (median > 0)
    width = np.median((np.minimum(high, 100) - low)[finite] / median[finite])
    return f"{len(truth)} | {100 * (1 - early - late):.0f} % | {100 * early:.0f} % | {100 * width:.0f} %"


def main(units=100, first_seed=1000):
    for kind in KINDS:
        print(f"{kind}: units, held, early and width with growth given, with none given, and of the steady ones")
        for name, length_h in LENGTHS_H.items():
            started = time.process_time()
            trials = [
                trial(kind, length_h, first_seed + unit)
                for unit in range(units if length_h < 3 * YEAR_H else units // 2)
            ]
            growth, truth, given, estimated = map(np.array, zip(*trials, strict=True))
            row = f"| {name} | {summary(truth, given)} | {summary(truth, estimated)} |"
            row += f" {summary(truth[growth == 0], estimated[growth == 0])} |"
            print(f"{row} {time.process_time() - started:.0f} s", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

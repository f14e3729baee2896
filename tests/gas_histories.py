"""Readings of an outdoor SF6 tank whose true content is known. The pressures are CoolProp's, not the product's."""

import copy
from functools import cache

import numpy as np
from CoolProp.CoolProp import PropsSI
from scipy.interpolate import RectBivariateSpline
from scipy.signal import lfilter

from agewatch.ledger.replay import Progress, advance, report
from agewatch_drivers.readings import Series
from tests.harness import DAY, MINUTE, T0

_STEP_MIN = 10


@cache
def _coolprop_kpa():
    gas_c, density = np.linspace(-25, 60, 12), np.linspace(1, 25, 12)
    table = [PropsSI("P", "T", c + 273.15, "D", density, "SF6") / 1000 for c in gas_c]
    return RectBivariateSpline(gas_c, density, table).ev


def _lagged(signal, hours):
    memory = np.exp(-_STEP_MIN / 60 / hours)
    return lfilter([1 - memory], [1, -memory], signal - signal[0]) + signal[0]


def tight(years):
    return np.ones_like(years)


def history(seed, content=tight, days=365, every_min=60, *, noise=1.0, ideal=False, weather_k=2.5, gas_c_after_us=0):
    """Return (times, values) by channel for a tank of 250 kPa, starting in a season that the seed picks.

    `content` gives the share of the fill by years from the start. The year swings by 12 K and the day by 6 K, the
    thermometer lags by 1.5 h, the noise is 0.3 kPa and 0.2 K, and one pressure in 200 is up to 30 % out.
    """
    chance = np.random.default_rng(seed)
    minutes = np.arange(0, days * 1440 + 1, _STEP_MIN)
    times = T0 - 9 * 365 * DAY + (int(chance.integers(365 * 1440)) + minutes) * MINUTE
    weather = (
        _lagged(np.append(0, chance.normal(size=len(times) - 1)), 72) * weather_k * np.sqrt(2 * 72 * 60 / _STEP_MIN)
    )
    gas_c = 12 + 12 * np.sin(2 * np.pi * times / (365 * DAY)) + 6 * np.sin(2 * np.pi * times / DAY) + weather
    read = slice(None, None, every_min // _STEP_MIN)
    times, sensed_c, gas_c, share = (
        times[read],
        _lagged(gas_c, 1.5)[read],
        gas_c[read],
        content(minutes[read] / 525_600),
    )
    if ideal:
        pressure = 250 * share * (gas_c + 273.15) / 293.15
    else:
        pressure = _coolprop_kpa()(gas_c, share * PropsSI("D", "T", 293.15, "P", 250_000, "SF6"))
    pressure *= np.where(chance.random(len(times)) < 0.005, chance.uniform(0.7, 1.3, len(times)), 1)
    return {
        "pressure_kpa": (times, chance.normal(pressure, 0.3 * noise)),
        "gas_c": (times + gas_c_after_us, chance.normal(sensed_c, 0.2 * noise)),
    }


def reports(model, channels, every_days=1):
    """Yield the days since the start and the report, as a running daemon would have given it.

    It lacks the forecast of the parts' lives, which is not about the gas and would take most of the time.
    """
    model = copy.copy(model)
    model.forecast = lambda *_: None
    start_us, last_us = channels["pressure_kpa"][0][[0, -1]]
    progress = Progress(model.state_type())
    for from_us in range(start_us, last_us + 1, round(every_days * DAY)):
        block = {}
        for channel, (times, values) in channels.items():
            first, stop = times.searchsorted([from_us, from_us + round(every_days * DAY)])
            if stop > first:
                block[channel] = Series.of(times[first:stop], values[first:stop])
        progress = advance(model, progress, block)[0]
        yield (progress.as_of_us - start_us) / DAY, report(model, progress)

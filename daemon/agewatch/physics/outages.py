"""Outages that overlap (Kim, Choi and Won, equations 4 to 9), in one or two kinds of weather.

Rates are a year and durations in hours, so each overlap carries a factor 1/8760 that the paper omits. Durations are
exponential, and every component is down for a small part of the year.
"""

from collections.abc import Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np

from agewatch.physics import HOURS_A_YEAR, Floats


class Weather(NamedTuple):
    """The mean lengths of the spells of normal and of adverse weather, which alternate."""

    normal_h: float = 200.0
    adverse_h: float = 2.0

    @property
    def adverse_share(self) -> float:
        return self.adverse_h / (self.normal_h + self.adverse_h)


class Outage(NamedTuple):
    per_year: Floats
    adverse_per_year: Floats
    """Added to the rate while adverse weather lasts."""
    hours: Floats


def maintenance(per_year: Floats, hours: Floats, weather: Weather) -> Outage:
    """Return an outage that happens so often a year, but starts only in normal weather."""
    in_normal = per_year / (1 - weather.adverse_share)
    return Outage(in_normal, -in_normal, hours)


def overlap_h(outages: Sequence[Outage]) -> Floats:
    """Return 1 / Σ(1/r): the mean time until the first of several outages ends."""
    with np.errstate(divide="ignore", over="ignore"):
        hours: Floats = 1 / np.sum([1 / outage.hours for outage in outages], axis=0)
    return hours


def sequence_per_year(outages: Sequence[Outage], weather: Weather) -> Floats:
    """Return how often the outages start in this order, each while all before it still last.

    With u the chance that those before are all out, and w the chance of that and adverse weather, the next starts
    f = u·λ + w·a times a year. If they then overlap for r, the new u is f·r, and w follows from its balance,
    w·(1/r + 1/S) = w_before·(λ + a) + (u − w)/N, for spells of normal and adverse weather of N and S.
    """
    out, out_in_adverse = np.ones(1), np.full(1, weather.adverse_share)
    for count, outage in enumerate(outages[:-1], 1):
        hours = overlap_h(outages[:count])
        out = (out * outage.per_year + out_in_adverse * outage.adverse_per_year) * hours / HOURS_A_YEAR
        inflow = out_in_adverse * (outage.per_year + outage.adverse_per_year) / HOURS_A_YEAR + out / weather.normal_h
        out_in_adverse = inflow * hours / (1 + hours / weather.normal_h + hours / weather.adverse_h)
    rate: Floats = out * outages[-1].per_year + out_in_adverse * outages[-1].adverse_per_year
    return rate


def overlap_per_year(failures: Sequence[Outage], weather: Weather, during: Sequence[Outage] = ()) -> Floats:
    """Return how often failures overlap in any order, `during` an outage that must have started first.

    Without adverse rates this is λ1·λ2·(r1 + r2)/8760 for two, and λ1·λ2·λ3·(r1·r2 + r2·r3 + r1·r3)/8760² for three.
    """
    rate: Floats = np.sum([sequence_per_year([*during, *order], weather) for order in permutations(failures)], axis=0)
    return rate

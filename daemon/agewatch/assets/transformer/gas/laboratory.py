"""A laboratory's samples: the rise from one to the next, the rate over the last few, and dropping a stray one."""

import statistics
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import msgspec

from agewatch.assets.years import YEAR_US
from agewatch.physics.gas_norms import GASES, SEALED_O2_N2, Norm
from agewatch_drivers.times import DAY_US, HOUR_US

KEPT = 10
TRACE_C2H2_PPM = 1
"""The usual limit of detection. Up to it, a rise may be only a "<1" that another laboratory spells out."""
_SAME_SAMPLE_US = 12 * HOUR_US
_CONFIRMING_US = 31 * DAY_US
_MONTH_YEARS = 1 / 12
_HOVERING_O2_N2 = 0.15


class Sample(msgspec.Struct, frozen=True, array_like=True):
    time_us: int
    ppm: dict[str, float]


Samples = tuple[Sample, ...]
NormsOf = Callable[[Samples], Mapping[str, Norm]]
"""Gives the limits that hold for the last of some samples."""


class Rate(NamedTuple):
    ppm_per_year: float
    limit: float


class Growth(NamedTuple):
    """What the last of some samples shows against those before."""

    rises: dict[str, float]
    """Since the previous sample, in ppm, where that is over the limit."""
    rates: dict[str, Rate]
    is_trace: bool
    """Whether there is too little acetylene for its rise or rate to count."""

    @property
    def too_fast(self) -> dict[str, Rate]:
        found = {gas: rate for gas, rate in self.rates.items() if rate.ppm_per_year > rate.limit}
        return {gas: rate for gas, rate in found.items() if not (gas == "c2h2" and self.is_trace)}

    @property
    def status(self) -> int:
        return 3 if self.too_fast else 2 if self.rises else 1


def added(samples: Samples, time_us: int, ppm: dict[str, float], norms_of: NormsOf) -> Samples:
    """Return the samples with new values. Gases that come one by one, within hours, are of one sample."""
    if samples and time_us - samples[-1].time_us < _SAME_SAMPLE_US and samples[-1].ppm.keys().isdisjoint(ppm):
        return *samples[:-1], Sample(samples[-1].time_us, samples[-1].ppm | ppm)
    return *without_stray(samples, norms_of)[1 - KEPT :], Sample(time_us, ppm)


def without_stray(samples: Samples, norms_of: NormsOf) -> Samples:
    """Drop the last sample but one if it showed a rise that the last, taken within a month, does not bear out."""
    if len(samples) < 3 or samples[-1].time_us - samples[-2].time_us > _CONFIRMING_US:
        return samples
    suspected, others = samples[:-1], (*samples[:-2], samples[-1])
    suspicion = growth(suspected, norms_of(suspected))
    risen = suspicion.rises.keys() | suspicion.too_fast.keys()
    is_stray = risen and risen <= samples[-1].ppm.keys() and growth(others, norms_of(others)).status == 1
    return others if is_stray else samples


def levels(samples: Samples) -> dict[str, float]:
    """Return the last sample's gases. A test of only one or two leaves the others as they were."""
    found: dict[str, float] = {}
    for sample in reversed(samples):
        found = sample.ppm | found
        if len(sample.ppm.keys() & GASES) >= 3:
            break
    return found


def growth(samples: Samples, norms: Mapping[str, Norm]) -> Growth:
    rises, rates = {}, {}
    for gas in (gas for gas in GASES if gas in samples[-1].ppm):
        points = [((one.time_us - samples[-1].time_us) / YEAR_US, one.ppm[gas]) for one in samples if gas in one.ppm]
        if len(points) > 1 and (rise := round(points[-1][1] - points[-2][1], 9)) > norms[gas].rise:
            rises[gas] = rise
        # Two years may hold a leap day.
        points = [point for point in points[-6:] if -point[0] <= 731 / 365]
        if len(points) >= 3 and (span_years := -points[0][0]) >= 120 / 365:
            years, ppm = zip(*points, strict=True)
            limit = norms[gas].short_rate if span_years < 10 * _MONTH_YEARS else norms[gas].long_rate
            rates[gas] = Rate(round(statistics.linear_regression(years, ppm).slope, 9), limit)
    if is_trace := samples[-1].ppm.get("c2h2", 0) <= TRACE_C2H2_PPM:
        rises.pop("c2h2", None)
    return Growth(rises, rates, is_trace)


def seems_sealed(analyses: Sequence[Mapping[str, float]]) -> bool | None:
    """Judge by the latest ratio of oxygen to nitrogen, if any. Near the limit, the highest of three decides."""
    ratios = [ppm["o2"] / ppm["n2"] for ppm in analyses if "o2" in ppm and ppm.get("n2")][-3:]
    if not ratios:
        return None
    return (ratios[-1] if ratios[-1] < _HOVERING_O2_N2 else max(ratios)) <= SEALED_O2_N2

"""From the dry bars and a wet bar's curves to DMD² paths, and from those to the time of failure."""

from typing import NamedTuple

import numpy as np

from agewatch.physics import Floats
from agewatch.physics.distributions import inverse, wishart
from agewatch.physics.robust import invertible

_BINS = 24


class DryBars(NamedTuple):
    """What the dry bars show over several surveys."""

    offsets: Floats
    """Each survey's level, by point."""
    total: Floats
    """Σ: how bars differ within a survey."""
    noise: Floats
    """The part of Σ that is new at each survey. The rest stays with a bar."""
    freedom: float
    """How many independent bars Σ is worth."""


def dry_bars(values: Floats, floor: float) -> DryBars | None:
    """Split readings by survey, bar and point into the survey's, the bar's and noise. None if they are too few.

    A bar that has NaN at any point of a survey is left out of that survey. Every survey must have one that is not.
    """
    values = values[:, (~np.isnan(values).any(axis=2)).any(axis=0)]
    present = ~np.isnan(values.sum(axis=2, keepdims=True))
    (surveys, bars, points), count = values.shape, int(present.sum())
    if min(bars - 1, count - surveys - bars + 1) <= points + 1:
        return None
    own = np.zeros((bars, points))
    # Plain means would move a survey's level by the own shift of each bar that it lacks.
    for _ in range(10):
        offsets = np.mean(values - own, axis=1, where=present)
        own = np.mean(values - offsets[:, None], axis=0, where=present)
    shifts = values - offsets[:, None]
    spread, changes = shifts[present[..., 0]], (shifts - own)[present[..., 0]]
    total, _ = invertible(spread.T @ spread / (count - surveys), floor)
    noise, _ = invertible(changes.T @ changes / (count - surveys - bars + 1), floor)
    # Measuring the same bars again tells more about Σ only as far as they read differently (Satterthwaite).
    lasting = max(1 - np.trace(np.linalg.solve(total, noise)) / points, 0)
    return DryBars(offsets, total, noise, (bars - 1) / (lasting**2 + (1 - lasting**2) * bars / count))


def likely_precisions(chance: np.random.Generator, covariance: Floats, freedom: float, count: int) -> Floats:
    """Draw Σ⁻¹ given its estimate, so that cᵀΣ⁻¹c is the estimate's times χ²(ν − p + 1)/ν."""
    points = len(covariance)
    return wishart(chance, inverse(covariance), max(freedom - points + 1, points), count) / freedom


def resampled_precisions(chance: np.random.Generator, covariance: Floats, bars: int, count: int) -> Floats:
    """Draw Σ⁻¹ as Jang et al. do (section 3.1): from a fresh sample of so many normal bars each time."""
    return inverse(wishart(chance, covariance, bars - 1, count) / (bars - 1))


def first_crossings(years: Floats, paths: Floats, limit: float) -> Floats:
    """Return when each row of DMD² first reaches a limit: the first time if it starts there, infinity if never."""
    over = paths >= limit
    rows, after = np.arange(len(paths)), over.argmax(axis=1)
    before = np.maximum(after - 1, 0)
    # The distance is nearer to a straight line than its square is.
    low, high = np.sqrt(paths[rows, before]), np.sqrt(paths[rows, after])
    share = (limit**0.5 - low) / np.where(after > 0, high - low, 1)
    return np.where(over.any(axis=1), years[before] + share * (years[after] - years[before]), np.inf)


class Density(NamedTuple):
    """A histogram of failure times, from 0 on. Its area and the two chances add up to 1."""

    bin_years: float
    per_year: Floats
    p_already: float
    """The share of paths that start beyond the limit."""
    p_later: float
    """The share that cross after the last bin, or never."""


def density(crossings: Floats) -> Density | None:
    """Return the probability density of the failure time (Jang et al., section 3.2), or None if no path crosses ahead.

    `crossings` are those of `first_crossings`, in years. The bins stop at three interquartile ranges past the upper
    quartile, so that a thin tail of decades does not squeeze the peak into one bin.
    """
    if not len(ahead := crossings[(crossings > 0) & np.isfinite(crossings)]):
        return None
    lower, upper = np.quantile(ahead, (0.25, 0.75))
    end = float(min(ahead.max(), upper + 3 * (upper - lower)))
    shares = np.histogram(ahead, _BINS, (0, end))[0] / len(crossings)
    return Density(end / _BINS, shares * _BINS / end, float((crossings <= 0).mean()), float((crossings > end).mean()))

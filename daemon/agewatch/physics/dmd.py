"""The directional Mahalanobis distance of Jang, Youn, Kim and Bae (2015), and how often a dry bar exceeds a value."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from agewatch.physics import Floats
from agewatch.physics.distributions import beta_cdf, inverse

LOW_SIGMAS = 3.0


def distance2(shifts: Floats, precision: Floats) -> Floats:
    """Return cᵀΣ⁻¹c for each row c, given Σ⁻¹. Both may be stacks."""
    squares: Floats = np.einsum("...i,...i->...", shifts @ precision, shifts)
    return squares


def directional2(shifts: Floats, precision: Floats) -> Floats:
    """Return DMD²: equation 4 with negative components as zero, since water only raises capacitance.

    Where points are negatively correlated, zeroing one could lengthen the distance; the plain one then stands.
    """
    return np.minimum(distance2(np.maximum(shifts, 0), precision), distance2(shifts, precision))


def credible(shifts: Floats, covariance: Floats) -> NDArray[np.bool_]:
    """Mark the components that are neither NaN nor so low that the probe cannot have been seated."""
    marks: NDArray[np.bool_] = shifts >= -LOW_SIGMAS * np.sqrt(covariance.diagonal())
    return marks


def dmd2(shifts: Floats, covariance: Floats) -> Floats:
    """Return each row's DMD² over its credible components; 0 if all are low, and NaN if all are NaN.

    A zero among high, correlated neighbours is itself unusual, so counting a very low reading as zero would raise the
    score. Leaving it out gives a score no higher than any value in its place would.
    """
    used = credible(shifts, covariance)
    scores = np.where(np.isnan(shifts).all(axis=1), np.nan, 0.0)
    for pattern in {tuple(row) for row in used.tolist() if any(row)}:
        rows, points = (used == pattern).all(axis=1), np.flatnonzero(pattern)
        scores[rows] = directional2(shifts[np.ix_(rows, points)], inverse(covariance[np.ix_(points, points)]))
    return scores


def among_all(outside2: Floats, bars: int) -> Floats:
    """Return a squared distance from the other bars as it is once the bar itself, one of `bars`, joins the estimate."""
    odds = outside2 * (bars - 1) / (bars * (bars - 2))
    return (bars - 1) ** 2 / bars * odds / (1 + odds)


def from_others(inside2: Floats, bars: int) -> Floats:
    """Undo `among_all`. A bar pulls the estimate toward itself, and so looks nearer than one that was left out."""
    share = inside2 * bars / (bars - 1) ** 2
    return bars * (bars - 2) / (bars - 1) * share / (1 - share)


def exceedance(limit: float, bars: int, points: int, inside: bool) -> float:
    """Return the chance that one of `bars` normal bars has a squared distance above `limit`.

    With centre and Σ from the other bars, the distance follows Hotelling's T². With the bar itself `inside` the
    estimate, it is (n − 1)²/n times a beta variable. Both tend to χ² as bars are added, but slowly.
    """
    rest = 1 - limit * bars / (bars - 1) ** 2 if inside else 1 / (1 + limit * (bars - 1) / (bars * (bars - 2)))
    return beta_cdf(rest, (bars - points - 1) / 2, points / 2)


@lru_cache(maxsize=4096)
def distance_limit(rate: float, groups: Sequence[tuple[int, int]], inside: bool) -> float:
    """Return the squared distance that a normal bar exceeds at this rate, summed over groups of (bars, points)."""
    low, high = 1e-3, 1e12
    while high > low * (1 + 1e-9):
        middle = (low * high) ** 0.5
        if sum(exceedance(middle, bars, points, inside) for bars, points in groups) > rate:
            low = middle
        else:
            high = middle
    return high


def threshold(false_alarm_rate: float, groups: Sequence[tuple[int, int]], inside: bool) -> float:
    """Return the DMD² that a dry bar reaches at about this rate or less: half of all distant bars lie low."""
    return distance_limit(2 * false_alarm_rate, tuple(groups), inside)

"""The centre and covariance of a survey, from all its bars or from the typical ones alone."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agewatch.physics import Floats
from agewatch.physics.distributions import chi_square_tail, inverse
from agewatch.physics.dmd import distance2, distance_limit

# The share of normal bars that the robust estimate leaves out.
_TRIMMED = 0.005
_FIRST_CUT_SIGMAS = 2.5
_SIGMA_PER_MAD = 1.4826
_LEAST_EIGENVALUE = 0.005
_ROUNDS = 20


class Estimate(NamedTuple):
    centre: Floats
    covariance: Floats
    typical: NDArray[np.bool_]
    """The rows that it comes from."""
    singular: bool


def least_spread(values: Floats) -> float:
    """Return the smallest standard deviation that readings can show: half their last digit, and 0.01 % of them."""
    steps = (step for step in (1, 0.1, 0.01, 0.001) if np.abs(values / step - np.round(values / step)).max() < 1e-6)
    return max(next(steps, 0) / 2, 1e-4 * float(np.median(np.abs(values))), 1e-9)


def invertible(covariance: Floats, floor: float) -> tuple[Floats, bool]:
    """Return a covariance with no direction narrower than `floor` or than correlation allows, and whether it had."""
    sigmas = np.sqrt(np.maximum(covariance.diagonal(), floor**2))
    least = np.maximum(sigmas * _LEAST_EIGENVALUE**0.5, floor)
    units = np.outer(least, least)
    variances, axes = np.linalg.eigh(covariance / units)
    if variances[0] >= 1:
        return covariance, False
    return (axes * np.maximum(variances, 1)) @ axes.T * units, True


def from_rows(values: Floats, rows: NDArray[np.bool_], floor: float) -> Estimate:
    """Return the mean and sample covariance of some rows. With all of them, it is the estimate of Jang et al."""
    centre = values[rows].mean(axis=0)
    shifts = values[rows] - centre
    covariance, singular = invertible(shifts.T @ shifts / (len(shifts) - 1), floor)
    return Estimate(centre, covariance, rows, singular)


def from_typical(values: Floats, floor: float) -> Estimate:
    """Return an estimate that outlying rows, up to about a quarter of all, do not move.

    It starts from the rows near the median of every column, so that outliers cannot hide each other. Then each row is
    tested against the others that are in, until the set stays the same. No step depends on chance.
    """
    count, points = values.shape
    fewest = (count + points + 2) // 2
    away = np.abs(values - np.median(values, axis=0))
    sigmas = (away / np.maximum(_SIGMA_PER_MAD * np.median(away, axis=0), 2 * floor)).max(axis=1)
    found = from_rows(values, _within(sigmas / _FIRST_CUT_SIGMAS, fewest), floor)
    for _ in range(_ROUNDS):
        kept = int(found.typical.sum())
        limits = np.where(
            found.typical,
            distance_limit(_TRIMMED, ((kept, points),), True),
            distance_limit(_TRIMMED, ((kept + 1, points),), False),
        )
        typical = _within(distance2(values - found.centre, inverse(found.covariance)) / limits, fewest)
        if (typical == found.typical).all():
            break
        found = from_rows(values, typical, floor)
    # Trimming narrows a normal sample. This is the factor for a large one, and errs a little on the wide side.
    cut = distance_limit(_TRIMMED, ((count, points),), True)
    narrowing = (1 - chi_square_tail(cut, points + 2)) / (1 - chi_square_tail(cut, points))
    return found._replace(covariance=found.covariance / narrowing)


def _within(ratios: Floats, fewest: int) -> NDArray[np.bool_]:
    marks: NDArray[np.bool_] = ratios <= max(1.0, np.sort(ratios)[fewest - 1])
    return marks

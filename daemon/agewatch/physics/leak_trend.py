"""The present slope of a series of gas contents, by generalised least squares with change points.

Levels are in % of the fill and times in years. The series is taken as straight pieces, plus errors of four kinds:
noise, a slow wander, a yearly cycle, and a part that follows temperature. Over a few months the last three look just
like a leak, so they are in the covariance, and the slope's standard error is large until the data tells them apart.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from agewatch.physics import Floats

MIN_POINTS = 7

# Standard deviations, in % of the fill. An error of 0.1 K in the gas temperature is 0.036 %.
_LEAST_NOISE = 0.01
_WANDER = 0.03
_YEARLY = 0.05
_WANDER_YEARS = 30 / 365

# In standard errors. Some 150 changes are tried at every fit, for years on end.
_OUTLIER = 4.0
_CHANGE = 5.0
_MAX_CHANGES = 6
_POINTS_AFTER_CHANGE = 3


class Step(NamedTuple):
    """A jump in the level between two points."""

    before: int
    after: int
    size: float


class Line(NamedTuple):
    """The latest straight piece, from point `first` to point `last`."""

    first: int
    last: int
    level: float
    """At the last point."""
    slope: float
    slope_error: float
    per_k: float
    """How the level follows temperature, which it would not with a perfect sensor and gas law."""
    steps: list[Step]
    """Those that were found, beside the known ones."""


def inliers(values: Floats, spread: float = _OUTLIER) -> NDArray[np.bool_]:
    """Mark the values within so many robust standard deviations of their median."""
    distance = np.abs(values - _median(values))
    return distance <= spread * max(1.4826 * _median(distance), _LEAST_NOISE)


def fit(years: Floats, level: Floats, gas_c: Floats, samples: Floats, known_steps: Floats, per_k_error: float) -> Line:
    """Fit at least `MIN_POINTS` points, each the mean of so many samples. `known_steps` are the times of refills.

    `per_k_error` is the standard deviation expected of `Line.per_k`.
    """
    variance = _sample_variance(years, level, samples) / samples + _LEAST_NOISE**2
    keep = np.abs(level - _running_median(level)) <= _OUTLIER * np.sqrt(variance + _WANDER**2)
    if len(known_steps) and np.count_nonzero(fresh := years > known_steps[-1]) < _POINTS_AFTER_CHANGE:
        keep |= fresh
    if np.count_nonzero(keep) < 3:
        keep[:] = True
    index = np.flatnonzero(keep)
    series = years[index] - years[index[-1]], level[index], gas_c[index] - gas_c[index].mean(), variance[index]
    starts = sorted(set(years[index].searchsorted(known_steps).tolist()) - {0, len(index)})
    line = _fit_pieces(*series, starts, per_k_error)
    if abs(line.per_k) > 2.5 * per_k_error:
        # This sensor is worse than expected, and to insist otherwise would push its error into the slope.
        line = _fit_pieces(*series, starts, 3 * abs(line.per_k))
    steps = [Step(int(index[step.before]), int(index[step.after]), step.size) for step in line.steps]
    return line._replace(first=int(index[line.first]), last=int(index[-1]), steps=steps)


def _median(values: Floats) -> float:
    # Several times quicker than np.median on a few dozen values.
    ordered = np.sort(values)
    return float(ordered[len(values) // 2] + ordered[(len(values) - 1) // 2]) / 2


def _running_median(level: Floats) -> Floats:
    """Return the median of five around each point. It passes steps and slopes, and no excursion of one or two."""
    medians = np.sort(sliding_window_view(level, 5), axis=1)[:, 2]
    return medians[np.clip(np.arange(len(level)) - 2, 0, len(medians) - 1)]


def _sample_variance(years: Floats, level: Floats, samples: Floats) -> float:
    """Estimate one sample's noise from how far each point lies off its neighbours' chord, which no trend affects."""
    share = (years[1:-1] - years[:-2]) / (years[2:] - years[:-2])
    off = level[1:-1] - (1 - share) * level[:-2] - share * level[2:]
    off /= np.sqrt(1 / samples[1:-1] + (1 - share) ** 2 / samples[:-2] + share**2 / samples[2:])
    usual = off[inliers(off)]
    # A few points can be quiet by luck.
    return float(usual @ usual) / len(usual) * (1 + 8 / len(usual)) ** 2


def _fit_pieces(
    years: Floats, level: Floats, warmth_k: Floats, variance: Floats, starts: list[int], per_k_error: float
) -> Line:
    count = len(years)
    apart = years[:, None] - years
    covariance = (
        np.diag(variance)
        + _WANDER**2 * np.exp(-np.abs(apart) / _WANDER_YEARS)
        + _YEARLY**2 * np.cos(2 * math.pi * apart)
        + per_k_error**2 * np.outer(warmth_k, warmth_k)
    )
    # Column j is a step up to point j, and column count + j a bend at it. So 0 is the level and `count` the slope.
    columns = np.column_stack((apart >= 0, np.maximum(apart, 0), warmth_k, level - level[-1]))
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), columns)
    place = np.arange(2 * count) % count
    allowed = (place >= 2) & (place < count - _POINTS_AFTER_CHANGE + (np.arange(2 * count) < count))
    # Points that each follow a refill of their own say nothing of the slope.
    given = [0, count, *starts[: count - 2]]
    chosen = given + _changes(whitened[:, :-2], whitened[:, -1], given, allowed)

    solver = np.linalg.pinv(whitened[:, chosen])
    sizes = solver @ whitened[:, -1]
    residual = whitened[:, -1] - whitened[:, chosen] @ sizes
    bends = np.array(chosen) >= count
    first = max(chosen) - count
    error = np.linalg.norm(solver[bends].sum(axis=0)) * math.sqrt(max(float(residual @ residual) / count, 1))
    return Line(
        first,
        count - 1,
        float(level[-1] + columns[-1, chosen] @ sizes),
        float(sizes[bends].sum()),
        # Where a bend lies is uncertain too, and it was picked for looking large.
        float(error * (1.5 if first else 1) if len(starts) <= count - 2 else math.inf),
        float(per_k_error**2 * whitened[:, -2] @ residual),
        [Step(j - 1, j, float(size)) for j, size in zip(chosen, sizes, strict=True) if j < count and j not in given],
    )


def _changes(columns: Floats, target: Floats, given: list[int], allowed: NDArray[np.bool_]) -> list[int]:
    """Add the columns that explain a significant part of the target, best first, placing earlier ones anew."""

    def best_beside(others: list[int]) -> list[int]:
        basis = np.linalg.qr(columns[:, given + others]).Q
        new = columns - basis @ (basis.T @ columns)
        gain = (target @ new) ** 2 / (np.einsum("ij,ij->j", new, new) + 1e-9) * allowed
        return [int(gain.argmax())] if gain.max() > _CHANGE**2 else []

    found: list[int] = []
    for _ in range(_MAX_CHANGES):
        if not (added := best_beside(found)):
            break
        earlier, found = found, found + added
        for column in earlier:
            found.remove(column)
            found += best_beside(found)
    return found

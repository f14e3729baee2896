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
# In % a kelvin: all that temperature does to the pressure.
_UNCOMPENSATED = 0.4

# In standard errors. Some 150 changes are tried at every fit, for years on end.
_OUTLIER = 4.0
_DISTRUST = 3.0
_CHANGE = 5.0
# A small refill that is missed hides a leak, so a rise that has lasted needs less.
_SETTLED_RISE = 3.5
_POINTS_TO_SETTLE = 20
_MAX_CHANGES = 6
_POINTS_AFTER_BEND = 3


class Step(NamedTuple):
    """A jump in the level between two points."""

    before: int
    after: int
    size: float

    def touches(self, other: "Step") -> bool:
        return self.before <= other.after and other.before <= self.after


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


def inliers(values: Floats) -> NDArray[np.bool_]:
    """Mark the values within a few robust standard deviations of their median."""
    distance = np.abs(values - _median(values))
    return distance <= _OUTLIER * max(1.4826 * _median(distance), _LEAST_NOISE)


def fit(years: Floats, level: Floats, gas_c: Floats, samples: Floats, added: Floats, per_k_error: float) -> Line:
    """Fit at least `MIN_POINTS` points, each the mean of so many samples.

    `added` is the gas that refills had brought by each point. It says where they were, and their sizes are fitted anew.
    `per_k_error` is the standard deviation expected of `Line.per_k`.
    """
    noise = _sample_variance(years, level - added, samples) / samples
    # A few points can be quiet by luck.
    doubt = 1 + 8 / len(years) + (16 / len(years)) ** 2
    variance = noise * doubt**2 + _LEAST_NOISE**2
    keep = _distance_from_neighbours(years, level - added) <= _OUTLIER * np.sqrt(noise * doubt + _WANDER**2)
    if np.count_nonzero(keep) < 3:
        keep[:] = True
    index = np.flatnonzero(keep)
    # What sets one gas law apart from another goes with the square of the density.
    warmth_k = (gas_c[index] - gas_c[index].mean()) * (level[index] / level[index].mean()) ** 2
    series = years[index] - years[index[-1]], level[index], warmth_k, variance[index]
    starts = (np.flatnonzero(np.diff(added[index])) + 1).tolist()
    line = _fit_pieces(*series, starts, per_k_error)
    steps = [Step(int(index[step.before]), int(index[step.after]), step.size) for step in line.steps]
    return line._replace(first=int(index[line.first]), last=int(index[-1]), steps=steps)


def jumps(steps: list[Step], level: Floats) -> list[Step]:
    """Return, in order, those of a fit's steps that are lasting jumps and not its way of following a curve."""
    found: list[Step] = []
    for step in sorted(steps, key=lambda step: -abs(step.size)):
        if not 3 <= step.after <= len(level) - 3 or any(step.touches(other) for other in found):
            continue
        # A jump in the middle of a point's time is fitted as two steps.
        size = sum(other.size for other in steps if step.touches(other))
        later = level[step.after :][:3]
        seen = _median(later) - _median(level[: step.before + 1][-3:])
        if seen * size > size**2 / 2 and (size > 0 or later[2] - later[1] > size / 3):
            found.append(step._replace(size=size))
    return sorted(found)


def _median(values: Floats) -> float:
    # Several times quicker than np.median on a few dozen values.
    ordered = np.sort(values)
    return float(ordered[len(values) // 2] + ordered[(len(values) - 1) // 2]) / 2


def _distance_from_neighbours(years: Floats, level: Floats) -> Floats:
    """Return how far each point is from the median of five around it, or from the line of two beside it if nearer.

    Steps and slopes pass, even together, and an excursion of one or two points does not.
    """
    medians = np.sort(sliding_window_view(level, 5), axis=1)[:, 2]
    distance: Floats = np.abs(level - medians[np.clip(np.arange(len(level)) - 2, 0, len(medians) - 1)])
    span = np.diff(years)
    bend = np.abs(np.diff(np.diff(level) / span))
    distance[2:] = np.minimum(distance[2:], 2 * bend * span[1:])
    distance[:-2] = np.minimum(distance[:-2], 2 * bend * span[:-1])
    return distance


def _sample_variance(years: Floats, level: Floats, samples: Floats) -> float:
    """Estimate one sample's noise from how far each point lies off its neighbours' chord, which no trend affects."""
    share = (years[1:-1] - years[:-2]) / (years[2:] - years[:-2])
    off = level[1:-1] - (1 - share) * level[:-2] - share * level[2:]
    off /= np.sqrt(1 / samples[1:-1] + (1 - share) ** 2 / samples[:-2] + share**2 / samples[2:])
    usual = off[inliers(off)]
    return float(usual @ usual) / len(usual)


def _fit_pieces(
    years: Floats, level: Floats, warmth_k: Floats, variance: Floats, starts: list[int], per_k_error: float
) -> Line:
    count = len(years)
    apart = years[:, None] - years
    # Noise in the temperature moves the level too, so how the level follows it from day to day is no sure guide to
    # how it follows the seasons. The seasons' part gets a further error of half the size.
    smooth = np.column_stack((np.ones(count), years, np.sin(2 * math.pi * years), np.cos(2 * math.pi * years)))
    season_k = 0.5 * smooth @ np.linalg.lstsq(smooth, warmth_k, rcond=1e-4)[0]
    covariance = (
        np.diag(variance)
        + _WANDER**2 * np.exp(-np.abs(apart) / _WANDER_YEARS)
        + _YEARLY**2 * np.cos(2 * math.pi * apart)
        + per_k_error**2 * (np.outer(warmth_k, warmth_k) + np.outer(season_k, season_k))
    )
    # Column j is a step up to point j, and column count + j a bend at it. So 0 is the level and `count` the slope.
    columns = np.column_stack((apart >= 0, np.maximum(apart, 0), warmth_k + season_k / 2, level - level[-1]))
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), columns)
    needed = np.full((2, 2 * count), math.inf)
    needed[:, 1:count] = needed[:, count + 2 : -_POINTS_AFTER_BEND] = _CHANGE
    needed[0, 2 : max(count - _POINTS_TO_SETTLE, 0)] = _SETTLED_RISE
    # Points that each follow a refill of their own say nothing of the slope.
    given = [0, count, *starts[: count - 2]]
    if per_k_error < _UNCOMPENSATED and abs(_scores(whitened[:, :-1], whitened[:, -1], given)[-1]) > _DISTRUST:
        # This sensor is worse than expected, and to insist otherwise would turn the seasons into leaks and refills.
        return _fit_pieces(years, level, warmth_k, variance, starts, _UNCOMPENSATED)
    chosen = given + _changes(whitened[:, :-2], whitened[:, -1], given, needed)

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


def _scores(columns: Floats, target: Floats, fitted: list[int]) -> Floats:
    """Return the size that each column would get beside the fitted ones, in its own standard errors."""
    basis = np.linalg.qr(columns[:, fitted]).Q
    new = columns - basis @ (basis.T @ columns)
    scores: Floats = target @ new / np.sqrt(np.einsum("ij,ij->j", new, new) + 1e-9)
    return scores


def _changes(columns: Floats, target: Floats, given: list[int], needed: Floats) -> list[int]:
    """Add the columns that explain a significant part of the target, best first, placing earlier ones anew.

    `needed` has the score that each column needs upward, and downward.
    """

    def best_beside(others: list[int]) -> list[int]:
        score = _scores(columns, target, given + others)
        significant = np.abs(score) * ((score > needed[0]) | (-score > needed[1]))
        return [int(significant.argmax())] if significant.any() else []

    found: list[int] = []
    for _ in range(_MAX_CHANGES):
        if not (added := best_beside(found)):
            break
        earlier, found = found, found + added
        for column in earlier:
            found.remove(column)
            found += best_beside(found)
    return found

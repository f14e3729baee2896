"""The level, seasons and trend of a monthly series, with their uncertainty.

The model is a Bayesian linear regression: a level, a slope, three yearly harmonics and perhaps one lasting step, under
noise that is partly independent from month to month and partly a random walk. Nobody knows beforehand how large the
seasons, the slope or the noise are, so a grid of sizes is tried and each is weighted by how well it explains the
series. Seasons that have not been seen keep the spread of their prior. docs/methods/forecast.md has the priors.
"""

from functools import cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from agewatch.physics import HOURS_A_YEAR, Floats

DRAWS = 400
MONTH_H = HOURS_A_YEAR / 12
MONTHS_FOR_TREND = 18
"""With fewer, a trend or a step cannot be told from the seasons."""

# Sizes, as multiples of a typical one, and the prior probability of each.
_SEASONS = np.array([0.05, 0.35, 0.85, 1.35]), np.array([0.02, 0.08, 0.5, 0.4])
_SLOPES = np.array([1e-4, 1.0, 3.0]), np.array([0.3, 0.55, 0.15])
_NO_SLOPE = np.array([1e-9]), np.array([1.0])
_NOISE_SIZES = np.geomspace(0.004, 3, 20)
_NOISES = _NOISE_SIZES, np.exp(-0.5 * (np.log(_NOISE_SIZES / 0.2) / 0.8) ** 2) + 0.003
# A year's variance of the random walk over a month's independent variance.
_WALKS = np.array([0.0, 0.3, 3.0]), np.array([0.96, 0.02, 0.02])
YEARLY_NOISE = 0.65
"""A whole year can be warm or busy, which its own months cannot show. This is its noise, over a month's."""
_HARMONICS = np.repeat([1.0, 0.25, 0.08], 2)
# Weather lasts for days, so a day is not thirty times as noisy as a month.
_NOISIEST = 6.0
_UNBOUNDED = 30.0
_STEP_LEAVES = 0.4


class Months(NamedTuple):
    """When the values of a series were observed."""

    ago_years: Floats
    hours: Floats
    before_step: Floats
    """1 for those before a lasting step, and otherwise 0."""


class Fit(NamedTuple):
    """Draws from the posterior, a row each."""

    year_ahead: Floats
    """The next twelve months at today's level, without the slope."""
    slope: Floats
    """The change in a year."""
    noise: Floats
    """The standard deviation of one month."""
    walk: Floats
    """The standard deviation of a year's random walk."""
    step: float
    """How much higher the series was before its step."""
    fitted: Floats
    """The posterior mean of each month that was observed."""


@cache
def normal_draws(stream: int, columns: int) -> Floats:
    """Return the same standard normal draws every time: each column is the evenly spaced quantiles, shuffled."""
    quantiles = np.array([NormalDist().inv_cdf((index + 0.5) / DRAWS) for index in range(DRAWS)])
    # The legacy generator is the one whose stream NumPy promises never to change.
    return quantiles[np.random.RandomState(stream).rand(DRAWS, columns).argsort(axis=0)]


def _design(ago_years: Floats, before_step: Floats) -> Floats:
    angles = 2 * np.pi * np.outer(ago_years, [1, 2, 3])
    waves = np.stack((np.cos(angles), np.sin(angles)), axis=2).reshape(-1, 6)
    return np.column_stack((np.ones(len(ago_years)), -ago_years, before_step, waves))


def _variances(hours: Floats) -> Floats:
    return np.clip(MONTH_H / hours, 1, _NOISIEST)


def find_step(months: Months, values: Floats, least: float) -> int | None:
    """Return the month within which the series stepped by `least` or more, if that explains most of its scatter."""
    count = len(values)
    if count < MONTHS_FOR_TREND:
        return None
    weights = _variances(months.hours) ** -0.5
    basis, _ = np.linalg.qr(np.delete(_design(months.ago_years, np.zeros(count)), 2, axis=1) * weights[:, None])
    # Each candidate has two columns: the months before it, and itself, since it is partly on either side.
    candidates = np.arange(1, count - 2)
    before, itself = np.arange(count) < candidates[:, None], np.arange(count) == candidates[:, None]
    unexplained = np.eye(count) - basis @ basis.T
    columns = unexplained @ (np.stack((before, itself), axis=2) * weights[:, None])
    left = unexplained @ (values * weights)
    pulls = left @ columns
    sizes = np.linalg.solve(columns.mT @ columns + 1e-9 * np.eye(2), pulls[..., None])[..., 0]
    explained = (sizes * pulls).sum(axis=1)
    best = int(explained.argmax())
    without_outlier = left @ left - pulls[best, 1] ** 2 / ((columns[best, :, 1] ** 2).sum() + 1e-9)
    # A short series has few degrees of freedom, and chance alone would explain much of it.
    share = min(_STEP_LEAVES, float(np.exp(-18 / (count - 10))))
    is_step = abs(sizes[best, 0]) >= least and left @ left - explained[best] < share * without_outlier
    return int(candidates[best]) if is_step else None


def fit(months: Months, values: Floats, season: float, slope: float, stream: int) -> Fit:
    """Return draws of what lies behind a series.

    `season` is the typical standard deviation of the seasons, and `slope` that of the change in a year; 0 allows none.
    Fits with different `stream` numbers have independent draws.
    """
    centre, design = values.mean(), _design(months.ago_years, months.before_step)
    both, size = np.column_stack((design, values - centre)), design.shape[1]
    # The walk is counted back from today, so that the level is today's.
    shared_years = np.minimum.outer(months.ago_years, months.ago_years)
    shapes = np.diag(_variances(months.hours)) + _WALKS[0][:, None, None] * shared_years
    if slope:
        # A busy year after a quiet one looks like growth, so months within a year of each other share some noise.
        shapes += YEARLY_NOISE**2 * np.maximum(1 - abs(np.subtract.outer(months.ago_years, months.ago_years)), 0)
    products, log_shapes = both.T @ np.linalg.solve(shapes, both[None]), np.linalg.slogdet(shapes)[1]

    grids = _WALKS, _NOISES, _SEASONS, _SLOPES if slope else _NO_SLOPE
    cells = np.indices([len(sizes) for sizes, _ in grids]).reshape(len(grids), -1)
    walks, noises, seasons, slopes = (sizes[cell] for (sizes, _), cell in zip(grids, cells, strict=True))
    noises = noises * season
    priors = np.full((len(walks), size), _UNBOUNDED)
    priors[:, 1], priors[:, 3:] = slopes * slope, np.outer(seasons * season, _HARMONICS)

    # In units of their priors, the coefficients have the precision I + XᵀC⁻¹X.
    scaled = products[cells[0]] / noises[:, None, None] ** 2
    precisions = np.eye(size) + scaled[:, :size, :size] * priors[:, :, None] * priors[:, None, :]
    pulls = scaled[:, :size, size] * priors
    means, roots = np.linalg.solve(precisions, pulls[..., None])[..., 0], np.linalg.cholesky(precisions)
    evidence = -0.5 * (scaled[:, size, size] - (means * pulls).sum(axis=1) + log_shapes[cells[0]])
    evidence -= len(values) * np.log(noises) + np.log(roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
    evidence += sum(np.log(chances[cell]) for (_, chances), cell in zip(grids, cells, strict=True))
    weights = np.exp(evidence - evidence.max())
    weights /= weights.sum()

    normals = normal_draws(stream, size + 1)
    drawn = weights.cumsum().searchsorted((normals[:, -1].argsort() + 0.5) / DRAWS)
    draws = (means[drawn] + np.linalg.solve(roots[drawn].mT, normals[:, :size, None])[..., 0]) * priors[drawn]
    mean, ahead = weights @ (means * priors), _design(-(np.arange(12) + 0.5) / 12, np.zeros(12))
    ahead[:, 1] = 0
    walk = noises[drawn] * np.sqrt(walks[drawn])
    return Fit(centre + draws @ ahead.T, draws[:, 1], noises[drawn], walk, float(mean[2]), centre + design @ mean)

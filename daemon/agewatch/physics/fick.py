"""Water diffusing into a bar's insulation (Jang, Youn, Kim and Bae, 2015), and the curves that a bar's surveys allow.

At survey j a wet bar shows the shift  own + A·uptake(t_j) + noise_j  at its points. `own` is what the bar differed from
the others by when dry. Given k and t_i, that is linear in `own` and A, so only those two are ever searched for.
Times are in years, and shifts in pF.

The paper's leak is steady. One that grows multiplies the uptake by (t − t_i)^g, and so never levels off.
"""

from typing import NamedTuple

import numpy as np

from agewatch.physics import ArrayLike, Floats
from agewatch.physics.lengths import as_years

EXPONENT = 0.75

# What is believed before the surveys: ln k is uniform from a curve that has hardly bent in the whole history to one
# that is three-quarters done between two surveys, and t_i from one history's length before the first survey.
_SLOWEST, _FASTEST = 0.05, 1.5
_YOUNGEST_INTERVALS = 0.05
# The best fit may lie beyond those beliefs, as far as these corners of the unit square that stands for them.
_FIT_BOUNDS = np.array([-0.5, -4.0]), np.array([1.5, 1.0])
# The g of a growing leak is uniform between these.
_GROWTH = 0.5, 4.0
_MAX_STAGES = 60
_MOVES = 4


def uptake(years: ArrayLike, k: ArrayLike, onset: ArrayLike) -> Floats:
    """Return the share of saturation, 1 − exp(−k·(t − t_i)^0.75), and 0 before t_i (equations 2 and 3)."""
    wet_years = np.maximum(as_years(years, "years") - as_years(onset, "onset"), 0)
    share: Floats = -np.expm1(-np.multiply(k, wet_years**EXPONENT))
    return share


class Curves(NamedTuple):
    """Curves of one bar, a row each."""

    own: Floats
    amplitude: Floats
    k: Floats
    onset: Floats

    def shifts(self, years: Floats) -> Floats:
        """Return the shifts by curve, time and point."""
        shares = uptake(years, self.k[:, None], self.onset[:, None])
        return self.own[:, None] + shares[:, :, None] * self.amplitude[:, None]


class Leaks(NamedTuple):
    """Curves whose leaks may grow."""

    curves: Curves
    growth: Floats
    """The g of each; 0 for a steady leak."""

    def shifts(self, years: Floats) -> Floats:
        """Return the shifts by curve, time and point."""
        own, amplitude, k, onset = self.curves
        return own[:, None] + _wetting(years, k, onset, self.growth)[:, :, None] * amplitude[:, None]


def _wetting(years: Floats, k: Floats, onset: Floats, growth: Floats) -> Floats:
    """Return uptake·(t − t_i)^g by curve and time."""
    return uptake(years, k[:, None], onset[:, None]) * np.maximum(years - onset[:, None], 0) ** growth[:, None]


class History:
    """One bar's shifts by survey and point, with the covariances of the noise and of dry bars, noise included."""

    def __init__(self, years: Floats, shifts: Floats, noise: Floats, total: Floats, dry_until: float = -np.inf) -> None:
        """No leak starts before `dry_until`, or before the first survey if that is earlier."""
        # Along these axes the noise has unit variance, and neither it nor the bars' own shifts are correlated.
        root = np.linalg.cholesky(noise)
        variances, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, total).T))
        self._to_pf = (root @ axes).T
        self._own_variance = np.maximum(variances - 1, 0)
        scores = shifts @ np.linalg.inv(self._to_pf)
        self._mean = scores.mean(axis=0)
        self._changes = scores - self._mean
        self._years = years
        self._dry_until = min(dry_until, years[0])

    def best_fit(self) -> Curves:
        """Return the curve of least squares, by Levenberg–Marquardt from the best points of a grid."""
        grid = np.stack(np.meshgrid(np.linspace(0, 1, 12), np.linspace(0, 1, 48)), axis=-1)
        costs = (self._residuals(grid.reshape(-1, 2)) ** 2).sum(axis=1).reshape(8, -1)
        # The cost has a kink wherever t_i passes a survey, so each stretch of t_i gets a start of its own.
        places = grid.reshape(8, -1, 2)[range(8), costs.argmin(axis=1)]
        cost, damping, nudges = costs.min(axis=1), np.full(8, 1e-3), np.array([[0, 0], [1e-7, 0], [0, 1e-7]])
        earliest, latest = self._onsets()
        lowest = np.maximum(_FIT_BOUNDS[0], [-np.inf, (self._dry_until - earliest) / (latest - earliest)])
        for _ in range(60):
            around = self._residuals((places[:, None] + nudges).reshape(-1, 2)).reshape(8, 3, -1)
            slopes = (around[:, 1:] - around[:, :1]) / 1e-7
            normal = slopes @ slopes.transpose(0, 2, 1)
            normal += np.eye(2) * (normal * damping[:, None, None] + 1e-9)
            steps = np.linalg.solve(normal, slopes @ around[:, 0, :, None])[..., 0]
            tried = np.clip(places - steps, lowest, _FIT_BOUNDS[1])
            tried_cost = (self._residuals(tried) ** 2).sum(axis=1)
            better = tried_cost < cost
            settled = np.where(better, tried_cost > cost * (1 - 1e-4), damping > 100)
            places[better], cost[better] = tried[better], tried_cost[better]
            damping = np.clip(damping * np.where(better, 0.1, 10), 1e-10, 1e6)
            if settled.all():
                break
        return self._curves(places[[cost.argmin()]], np.zeros(1), np.ones((1, 1)), np.zeros((2, 1, len(self._mean))))

    def likely_curves(self, chance: np.random.Generator, count: int) -> Curves:
        """Draw curves from the posterior of a leak that is known to be steady."""
        return self.likely_leaks(chance, count, 0).curves

    def likely_leaks(self, chance: np.random.Generator, count: int, growing_share: float) -> Leaks:
        """Draw leaks from the posterior, by sequential Monte Carlo. Before the surveys, that share of them grows.

        Particles start from the prior, and the likelihood is let in by steps that each keep half of them useful. That
        finds the thin, bent ridge which precise readings leave, where a fixed grid would miss it.
        """
        places = chance.random((count, 4 if growing_share else 3))
        fits, left = self._log_likelihood(places, growing_share), 1.0
        for _ in range(_MAX_STAGES):
            step = left
            while (weights := np.exp(step * (fits - fits.max()))).sum() ** 2 < count / 2 * (weights**2).sum():
                step /= 2
            left -= step
            chosen = np.searchsorted(weights.cumsum() / weights.sum(), (np.arange(count) + 0.5) / count)
            places, fits = places[chosen], fits[chosen]
            for _ in range(_MOVES):
                # The difference of two particles has the size and direction of the ridge.
                jumps = places[chance.permutation(count)] - places[chance.permutation(count)]
                tried = places + jumps * chance.random((count, 1)) ** 2
                inside = np.abs(tried - 0.5).max(axis=1) < 0.5
                tried_fits = self._log_likelihood(np.where(inside[:, None], tried, places), growing_share)
                taken = inside & ((1 - left) * (fits - tried_fits) < chance.standard_exponential(count))
                places[taken], fits[taken] = tried[taken], tried_fits[taken]
            if not left:
                break
        growth, normals = _growth(places, growing_share), chance.standard_normal((2, count, len(self._mean)))
        return Leaks(self._curves(places, growth, _noise_variance(places), normals), growth)

    def _onsets(self) -> tuple[float, float]:
        """Return the earliest and the latest t_i of the prior."""
        span = self._years[-1] - self._years[0]
        interval = span / (len(self._years) - 1)
        return max(self._years[0] - span, self._dry_until), self._years[-1] - _YOUNGEST_INTERVALS * interval

    def _parameters(self, places: Floats) -> tuple[Floats, Floats]:
        """Return k and t_i for places in the unit square, over which the prior is uniform."""
        span = self._years[-1] - self._years[0]
        interval = span / (len(self._years) - 1)
        slowest, fastest = _SLOWEST / span**EXPONENT, _FASTEST / interval**EXPONENT
        earliest, latest = self._onsets()
        return slowest * (fastest / slowest) ** places[:, 0], earliest + (latest - earliest) * places[:, 1]

    def _regress(self, places: Floats, growth: Floats, noise: Floats) -> "_Regression":
        shares = _wetting(self._years, *self._parameters(places), growth)
        shape = shares / shares[:, -1:]
        level = shape.mean(axis=1, keepdims=True)
        shape -= level
        # Changes between surveys are blurred by noise alone, and the mean over them by the bar's own shift too.
        blur = noise / len(self._years) + self._own_variance
        weight = (shape**2).sum(axis=1, keepdims=True) / noise + level**2 / blur
        size = (shape @ self._changes / noise + level * self._mean / blur) / weight
        return _Regression(shape, level, blur, weight, size)

    def _residuals(self, places: Floats) -> Floats:
        fit = self._regress(places, np.zeros(1), np.ones((1, 1)))
        changes = self._changes - fit.shape[:, :, None] * fit.size[:, None]
        return np.hstack((changes.reshape(len(places), -1), (self._mean - fit.level * fit.size) / np.sqrt(fit.blur)))

    def _log_likelihood(self, places: Floats, growing_share: float) -> Floats:
        """Return it with `own` and the latest shift, whose prior is flat, integrated out."""
        noise = _noise_variance(places)
        fit = self._regress(places, _growth(places, growing_share), noise)
        misfit = (self._changes**2).sum(axis=0) / noise + self._mean**2 / fit.blur - fit.weight * fit.size**2
        total: Floats = (misfit + np.log(fit.weight * fit.blur) + (len(self._years) - 1) * np.log(noise)).sum(axis=1)
        return -total / 2

    def _curves(self, places: Floats, growth: Floats, noise: Floats, normals: Floats) -> Curves:
        fit, (k, onset) = self._regress(places, growth, noise), self._parameters(places)
        size = fit.size + normals[0] / np.sqrt(fit.weight)
        share = self._own_variance / fit.blur
        own = share * (self._mean - fit.level * size) + normals[1] * np.sqrt(share * noise / len(self._years))
        return Curves(own @ self._to_pf, size @ self._to_pf / _wetting(self._years[-1:], k, onset, growth), k, onset)


class _Regression(NamedTuple):
    """Generalised least squares of the shifts on each curve's shape, scaled to 1 at the latest survey."""

    shape: Floats
    """Less its mean, which is `level`."""
    level: Floats
    blur: Floats
    weight: Floats
    """The inverse of the variance of `size`."""
    size: Floats


def _noise_variance(places: Floats) -> Floats:
    """Return a wet bar's noise over a dry one's: 1 at odds of three to one, else more, so misfit widens a forecast."""
    return np.maximum(0.25 / np.maximum(places[:, 2:3], 1e-12), 1)


def _growth(places: Floats, growing_share: float) -> Floats:
    """Return g: 0 but for the last `growing_share` of the fourth axis."""
    if not growing_share:
        return np.zeros(len(places))
    growth: Floats = np.interp(places[:, 3], (1 - growing_share, 1), _GROWTH, left=0)
    return growth

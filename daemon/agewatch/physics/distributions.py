"""The few distributions that grading needs. SciPy has them all, but would add a third to the daemon's memory."""

import math
from statistics import NormalDist

import numpy as np

from agewatch.physics import Floats


def inverse(matrices: Floats) -> Floats:
    return np.linalg.inv(matrices).astype(np.float64, copy=False)


def beta_cdf(x: float, a: float, b: float) -> float:
    """Return the regularised incomplete beta function I_x(a, b), by its hypergeometric series."""
    if not 0 < x < 1:
        return float(x >= 1)
    if x > (a + 1) / (a + b + 2):
        return 1 - beta_cdf(1 - x, b, a)
    total, term, index = 0.0, 1.0, 0
    while term > 1e-16 * total:
        total += term
        term *= x * (a + b + index) / (a + 1 + index)
        index += 1
    log_beta = math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)
    return total / a * math.exp(a * math.log(x) + b * math.log1p(-x) - log_beta)


def chi_square_tail(x: float, freedom: int) -> float:
    """Return P(χ² > x), by the recurrence Q(a + 1, z) = Q(a, z) + zᵃ·e⁻ᶻ/Γ(a + 1) with z = x/2."""
    if x <= 0:
        return 1.0
    z, first = x / 2, freedom % 2 / 2
    steps = (math.exp((first + i) * math.log(z) - z - math.lgamma(first + i + 1)) for i in range(freedom // 2))
    return min(sum(steps) + (math.erfc(math.sqrt(z)) if first else 0), 1.0)


def normality_p(values: Floats) -> float | None:
    """Return the p-value of Pearson's chi-square test that rows are normal, or None if they are too few or all alike.

    The columns are decorrelated first, since the test needs independent values. The classes are equally likely, each
    expects at least five values, and the estimated mean and variance cost two degrees of freedom.
    """
    if values.size < 25 or len(values) <= 2 * values.shape[1]:
        return None
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(values.T)))
    if variances[0] <= 1e-12 * np.abs(values).max() ** 2:
        return None
    scores = ((values - values.mean(axis=0)) @ (axes / np.sqrt(variances)) @ axes.T).ravel()
    classes = min(len(scores) // 5, round(2 * len(scores) ** 0.4))
    edges = [NormalDist().inv_cdf(index / classes) for index in range(1, classes)]
    counts, expected = np.bincount(np.searchsorted(edges, scores), minlength=classes), len(scores) / classes
    return chi_square_tail(float(((counts - expected) ** 2).sum() / expected), classes - 3)


def wishart(chance: np.random.Generator, scale: Floats, freedom: float, count: int) -> Floats:
    """Draw the scatter matrices of `freedom` normal vectors with covariance `scale`, by Bartlett's decomposition."""
    size = len(scale)
    lower = np.tril(chance.standard_normal((count, size, size)), -1)
    lower[:, range(size), range(size)] = np.sqrt(chance.chisquare(freedom - np.arange(size), (count, size)))
    root = np.linalg.cholesky(scale) @ lower
    scatter: Floats = root @ root.transpose(0, 2, 1)
    return scatter

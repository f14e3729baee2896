"""The Weibull distribution of life, and tests that no sample fails (Park et al., section 2.1.3).

Ages, lives and scales share any one unit of time.
"""

import math

import numpy as np

from agewatch.physics import ArrayLike, Floats
from agewatch.physics.lengths import as_plain


def hazard(age: ArrayLike, shape: float, scale: float) -> Floats:
    """Return (β/η)·(t/η)^(β − 1): failures per unit of age among the parts that have lasted until then."""
    return shape / scale * np.power(as_plain(age, "age") / scale, shape - 1)


def failure_probability(age: ArrayLike, shape: float, scale: float) -> Floats:
    """Return 1 − exp(−(t/η)^β): the share of parts that have failed by an age."""
    return -np.expm1(-np.power(as_plain(age, "age") / scale, shape))


def scale_for(life: float, shape: float, failed_share: float) -> float:
    """Return η = B / (−ln(1 − p))^(1/β), for a life B by which the share p has failed; p is 0.1 for a B10 life."""
    return life / math.pow(-math.log1p(-failed_share), 1 / shape)


def zero_failure_time(life: float, shape: float, failed_share: float, confidence: float, samples: int) -> float:
    """Return T0 = B · (ln α / (n · ln(1 − p)))^(1/β), where α is 1 − confidence.

    If n samples all last T0 at service conditions, the life B is shown with that confidence.
    """
    return life * math.pow(math.log1p(-confidence) / (samples * math.log1p(-failed_share)), 1 / shape)


def zero_failure_samples(life: float, shape: float, failed_share: float, confidence: float, time: float) -> int:
    """Return the fewest samples that show the life by all lasting `time`: n = ln α / ln(1 − p) · (B/T0)^β."""
    exact = math.log1p(-confidence) / math.log1p(-failed_share) * math.pow(life / time, shape)
    # Rounding must not ask for one more sample than the very plan that gave this time.
    return max(math.ceil(exact * (1 - 1e-12)), 1)

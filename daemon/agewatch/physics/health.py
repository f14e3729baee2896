"""A health score from age and condition, and the failure rate that it implies, after CNAIM 2.1.

No conformity with the methodology is claimed.
Contains public sector information licensed under the Open Government Licence v3.0.
"""

import math
from bisect import bisect_right
from collections.abc import Iterable

NEW = 0.5
END_OF_LIFE = 5.5
WORST = 10.0
FLAT_UP_TO = 4.0


def ageing_rate(life_years: float) -> float:
    """The yearly growth that takes a new score to the end of life in the expected life."""
    return math.log(END_OF_LIFE / NEW) / life_years


def initial_score(life_years: float, age_years: float) -> float:
    """The score from age alone, which stops at the end of life."""
    return NEW * math.exp(ageing_rate(life_years) * min(age_years, life_years))


def current_score(initial: float, factor: float = 1.0, collar: float = NEW) -> float:
    """The score with condition: scaled by its factor, at least its collar, and at most 10."""
    return min(max(initial * factor, collar), WORST)


def future_score(score: float, life_years: float, age_years: float, years: float) -> float:
    """The score some years on, if it grows as it has, but at most twice as fast as expected."""
    rate = ageing_rate(life_years)
    if score > NEW:
        shown = math.log(score / NEW) / age_years if age_years > 0 else math.inf
        rate = min(shown, 2 * rate)
    slowing = min(max(1 + (score - 2) / 7, 1.0), 1.5)
    return min(15.0, score * math.exp(rate * years / slowing))


def failures_per_year(score: float, k: float) -> float:
    """The probability of failure, which is flat up to a score of 4. `k` is a fraction."""
    x = 1.087 * max(score, FLAT_UP_TO)
    return k * (1 + x + x**2 / 2 + x**3 / 6)


def band(score: float) -> str:
    """The band, from HI1 (best) to HI5."""
    return f"HI{1 + bisect_right((3.0, 5.5, 6.5, 8.0), score)}"


def combine(factors: Iterable[float], most: int, divider: float = 1.5) -> float:
    """One factor for several: the strongest in full, and up to `most` - 1 others in part."""
    rising = sorted(factors) or [1.0]
    if rising[-1] > 1:
        worst, *others = rising[::-1][:most]
        return worst + sum(max(other - 1, 0.0) for other in others) / divider
    return rising[0] + sum(second - 1 for second in rising[1:2]) / divider

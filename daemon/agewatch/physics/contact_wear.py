"""The wear of a breaker's contacts, from the maker's curve of openings allowed against current interrupted."""

import math
from collections.abc import Sequence
from itertools import pairwise


def openings_allowed(current_ka: float, curve: Sequence[tuple[float, float]]) -> float:
    """Return N(I), the openings at one current that wear a pole out. Each of them uses 1/N of its life.

    current_ka: the rms current interrupted.
    curve: (kA, openings allowed) in order of rising current.

    Straight lines join the points on log-log axes. N is flat below the first point, and 1 above the last (SEL-351P
    manual, breaker monitor).
    """
    if current_ka <= curve[0][0]:
        return curve[0][1]
    for (low_ka, many), (high_ka, few) in pairwise(curve):
        if current_ka <= high_ka:
            exponent = math.log(many / few) / math.log(high_ka / low_ka)
            return many * math.pow(low_ka / current_ka, exponent)
    return 1.0

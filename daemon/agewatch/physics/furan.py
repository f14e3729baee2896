"""The state of paper, from the furfural (2-FAL) that it gives off into the oil."""

import math

from agewatch.physics.paper import END_DP, NEW_DP


def chendong_dp(furan_ppm: float) -> float:
    """Return the degree of polymerisation, (1.51 − log10 F)/0.0035, within 0 and that of new paper.

    It was fitted to kraft paper. Upgraded paper gives off less, and so seems younger than it is.
    """
    return min(max((1.51 - math.log10(furan_ppm)) / 0.0035, 0.0), NEW_DP) if furan_ppm > 0 else NEW_DP


def life_used_pct(dp: float) -> float:
    """Return how far paper has come from new to its end. At a steady temperature, 1/DP rises evenly with time."""
    return 100 * (1 / max(dp, 1) - 1 / NEW_DP) / (1 / END_DP - 1 / NEW_DP)


def chendong_ppm(dp: float) -> float:
    """Return the 2-FAL from which Chendong's formula gives a DP."""
    return math.pow(10, 1.51 - 0.0035 * dp)

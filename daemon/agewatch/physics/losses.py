"""How three windings share a transformer's load and its load loss. They are in the order hv, mv, lv, largest first.

The split of the losses follows alliander-opensource/transformer-thermal-model.
"""

import numpy as np

from agewatch.physics import Floats

Three = tuple[float, float, float]


def winding_losses(rated_mva: Three, hv_mv: float, hv_lv: float, mv_lv: float) -> Three:
    """Return each winding's loss at its own rating, from losses measured in pairs at the smaller one's rating."""
    high, middle, low = rated_mva
    c1, c2 = (middle / high) ** 2, (low / middle) ** 2
    difference = (hv_lv - mv_lv) / c2
    return (hv_mv + difference) / (2 * c1), (hv_mv - difference) / 2, (hv_lv + mv_lv - c2 * hv_mv) / 2


def with_missing_loads(rated_mva: Three, loads_pu: Floats) -> Floats:
    """Return the loads, a row for each winding, with an estimate for each NaN unless all three are NaN.

    hv is given the sum of the other two, which is the most that it can carry. In any other case a winding is given the
    highest per-unit load that is known, or the difference between the other two if that is more.
    """
    ratings = np.array(rated_mva)[:, None]
    high, middle, low = loads_pu * ratings
    balance = np.array((middle + low, np.abs(high - low), np.abs(high - middle))) / ratings
    estimate = np.fmax(balance, np.fmax.reduce(loads_pu))
    estimate[0] = np.where(np.isnan(balance[0]), estimate[0], balance[0])
    return np.where(np.isnan(loads_pu), estimate, loads_pu)

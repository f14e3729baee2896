"""The rated hot-spot gradient from a heat-run report (Lee et al., 2018, equations 3 to 8)."""


def winding_c(hot_ohm: float, cold_ohm: float, cold_c: float) -> float:
    """Return the mean temperature of a copper winding from its resistance."""
    return hot_ohm / cold_ohm * (235 + cold_c) - 235


def mean_oil_c(top_oil_c: float, radiator_top_c: float, radiator_bottom_c: float) -> float:
    """Return top oil less half the drop across the radiator."""
    return top_oil_c - (radiator_top_c - radiator_bottom_c) / 2


def hot_spot_gradient_k(winding_over_oil_k: float, test_load_pu: float, hot_spot_factor: float) -> float:
    """Return H · g · (I_rated/I_test)^1.6.

    The ratio corrects a test to rated current. On live load it would cool the winding as load rises.
    """
    return float(hot_spot_factor * winding_over_oil_k / test_load_pu**1.6)

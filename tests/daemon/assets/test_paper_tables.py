"""Tables of the paper's life, water, bubbles and furan, worked out apart from the code from the same equations.

They check the arithmetic and the default constants' transcription, and not the constants themselves.
"""

import math
from functools import partial

import pytest

from agewatch.physics import furan, moisture
from tests.daemon.assets.test_moisture import PLAIN, steady
from tests.harness import fold, model_of


def estimates(table, **readings):
    return fold(model_of(table), **readings)[0]


def years(paper, water_pct, sealed, hot_spot_c):
    table = PLAIN.replace("kraft", paper).replace("sealed = true", f"sealed = {sealed}")
    found = estimates(
        table + f"moisture = {{initial_dp = 1000, paper_water_pct = {water_pct}}}", **steady(1, hot_spot_c=hot_spot_c)
    )
    return found["dp_200_est_years"] + 1 / 365


def water_pct(oil_c, saturation_pct, keys=""):
    readings = steady(7, water_saturation_pct=saturation_pct, water_sensor_c=oil_c)
    return estimates(PLAIN + f"moisture = {{min_oil_c = 0{keys}}}", **readings)["paper_water_est_pct"]


def bubbling_c(gas_pct, water_pct, keys=""):
    return model_of(PLAIN + f"moisture = {{gas_pct = {gas_pct}{keys}}}").moisture.bubbling_c(water_pct)


def solubility(a, b_k):
    return partial(moisture.saturation_ppm, a=a, b_k=b_k)


# dyn-H2OPO's oil is known only by its row, so a and b are fitted to that, and only the form is checked.
DYN_B = math.log10(421.7 / 49.47) / (1 / 293.15 - 1 / 353.15)
HOT, OIL, SATURATIONS, WATERS = (80, 90, 98, 110), (20, 40, 60, 80), (2, 5, 10, 20), (0.5, 1, 1.2, 2, 3, 4)
TABLES = [
    (partial(years, "kraft", 0.5, "true"), HOT, "97.3 29.3 11.7 3.2"),
    (partial(years, "kraft", 1.5, "true"), HOT, "26.6 8.0 3.2 0.9"),
    (partial(years, "kraft", 3.5, "true"), HOT, "8.9 2.7 1.1 0.3"),
    (partial(years, "kraft", 0.5, "false"), HOT, "14.7 6.4 3.4 1.4"),
    (partial(years, "upgraded", 0.5, "true"), HOT, "151.9 67.8 36.7 15.3"),
    (partial(years, "upgraded", 1.5, "true"), HOT, "81.0 36.1 19.6 8.2"),
    (partial(years, "upgraded", 3.5, "true"), HOT, "39.8 17.8 9.6 4.0"),
    (partial(years, "upgraded", 0.5, "false"), HOT, "19.4 9.0 5.0 2.2"),
    (solubility(7.0895, 1567), OIL, "55.5 121.8 243.2 449.0"),
    (solubility(7.37, 1662.7), OIL, "49.9 114.9 239.4 459.0"),
    (solubility(math.log10(49.47) + DYN_B / 293.15, DYN_B), OIL, "49.5 110.7 224.9 421.7"),
    (partial(water_pct, 20), SATURATIONS, "1.28 2.37 3.76 5.98"),
    (partial(water_pct, 40), SATURATIONS, "0.99 1.82 2.90 4.60"),
    (partial(water_pct, 60), SATURATIONS, "0.78 1.43 2.27 3.62"),
    (partial(water_pct, 80), SATURATIONS, "0.62 1.14 1.82 2.89"),
    (partial(bubbling_c, 1), WATERS, "205.6 174.8 167.3 147.7 133.3 123.6"),
    (partial(bubbling_c, 8), WATERS, "204.5 173.4 165.8 145.5 129.7 117.8"),
    (furan.chendong_dp, (0.1, 0.5, 1, 2, 5), "717 517 431 345 232"),
]


@pytest.mark.parametrize(
    ("formula", "at", "printed"),
    [(formula, *cell) for formula, heads, row in TABLES for cell in zip(heads, row.split(), strict=True)],
)
def test_every_cell_holds_to_its_last_digit(formula, at, printed):
    assert formula(at) == pytest.approx(float(printed), abs=0.51 * 10 ** -len(printed.partition(".")[2]))


def test_the_coefficients_are_settings():
    # At 60 °C and 10 %, the vapour pressure is 0.019684 atm.
    expected = 2.173e-5 * 0.019684**0.7 * math.exp(4800 / 333.15)
    assert water_pct(60, 10, ", isotherm_exponent = 0.7, isotherm_b_k = 4800") == pytest.approx(expected, rel=1e-3)
    keys = ", bubbling_a_k = 7000, bubbling_b = 22, bubbling_water_factor = 1.5"
    keys += ", gas_water_factor = 0.5, gas_exponent = 2, gas_divisor = 64"
    assert bubbling_c(8, 2, keys) == pytest.approx(7000 / (22 + 1.5 * math.log(2) - math.log(926)) - 273 - math.e)

"""The health score against the worked examples of CNAIM 2.1."""

import pytest

from agewatch.physics import health, health_factors


@pytest.mark.parametrize(
    ("life", "age", "factor", "collar", "k", "expected"),
    [
        (50 / 1.2, 1, 1, 0.5, 0.00029, (0.52962, 0.52962, 0.70620, 0.00827, 0.00827)),
        (50 / 1.2, 50, 1, 0.5, 0.00029, (5.5, 5.5, 6.45340, 0.01753, 0.02614)),
        (50 / 1.2, 25, 1.4, 5.5, 0.00029, (2.10768, 5.5, 7.57208, 0.01753, 0.03945)),
        (60 / 1.1, 40, 1, 0.5, 0.000454, (2.90174, 2.90174, 3.52554, 0.01294, 0.01294)),
        (60 / 1.1, 40, 1.6333, 5.5, 0.000454, (2.90174, 5.5, 6.71654, 0.02745, 0.04531)),
    ],
)
def test_worked_cases(life, age, factor, collar, k, expected):
    initial = health.initial_score(life, age)
    now = health.current_score(initial, factor, collar)
    later = health.future_score(now, life, age, 5)
    rates = [health.failures_per_year(score, k) for score in (now, later)]
    assert (initial, now, later, *rates) == pytest.approx(expected, abs=1e-5)


def test_factors_combine_as_in_the_examples():
    assert health.combine((1.2, 1, 1.1, 1.02, 0.9), 4, 2) == pytest.approx(1.26)
    assert health.combine((1, 1, 0.8, 1, 0.9), 4, 2) == pytest.approx(0.75)
    assert health.combine((1, 2, 3, 4, 5, 6), 4, 2) == pytest.approx(10.5)


def test_each_band_starts_at_its_edge():
    bands = [health.band(score) for score in (2.99, 3, 5.5, 6.5, 8)]
    assert bands == ["HI1", "HI2", "HI3", "HI4", "HI5"]


def test_the_worked_tank_with_gas_and_poor_oil():
    before = health_factors.gas_sum(10, 10, 10, 10, 5)
    after = health_factors.gas_sum(50, 25, 25, 25, 10)
    assert (before, after) == (240, 1040)
    gas = health_factors.gas("EHV", after, before)
    oil = health_factors.oil("EHV", 15, 0.2, 25)
    assert gas == pytest.approx((1.5, 4.727), abs=1e-3)
    assert oil == (1.2, 5.5)
    assert health.combine((gas.factor, oil.factor), 4) == pytest.approx(1.6333, abs=1e-4)


def test_location_and_furan_by_hand():
    assert health_factors.location((1.35, 1.05, 0.9), indoors=False) == pytest.approx(1.4)
    assert health_factors.location((1.35, 1.05, 0.9), indoors=True) == pytest.approx(1.025)
    assert health_factors.furan(5) == pytest.approx((1.1, 6.961), abs=1e-3)

"""The health score against the worked examples of CNAIM 2.1."""

import pytest

from agewatch.physics import health, health_curves, health_factors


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


def test_the_worked_tap_changer():
    life = 60 / (health_factors.tap_duty(7) * health_factors.coast(5))
    now = health.initial_score(life, 40)
    later = health.future_score(now, life, 40, 5)
    assert (now, later) == pytest.approx((2.43382, 2.93218), abs=1e-5)


def test_an_edge_belongs_to_the_step_below_it():
    assert [health_factors.load_duty("EHV", load) for load in (100, 101)] == [1.1, 1.4]
    assert [health_factors.altitude(metres) for metres in (100, 101)] == [0.9, 1]
    assert [health_factors.corrosion(category) for category in (1, 5)] == [0.9, 1.25]
    assert health_factors.cable_duty(70, 55) == pytest.approx(0.95)


@pytest.mark.parametrize(
    ("curve", "flat", "worst"),
    [
        (health_curves.HV_TRANSFORMER, 0.00222, 0.0222),
        (health_curves.EHV_TRANSFORMER, 0.01294, 0.1294),
        (health_curves.HV_PRIMARY_SWITCHGEAR, 0.00148, 0.0148),
        (health_curves.HV_DISTRIBUTION_SWITCHGEAR, 0.00191, 0.0191),
        (health_curves.SWITCHGEAR_33_KV, 0.00636, 0.0636),
        (health_curves.SWITCHGEAR_66_KV, 0.01459, 0.1459),
        (health_curves.SWITCHGEAR_132_KV, 0.01228, 0.1228),
        (health_curves.SOLID_CABLE, 0.01875, 0.1875),
        (health_curves.OIL_CABLE, 0.597, 5.97),
        (health_curves.GAS_CABLE, 1.284, 12.8),
    ],
)
def test_both_ends_of_each_curve(curve, flat, worst):
    rates = [health.failures_per_year(score, curve.k) for score in (0.5, 10)]
    assert rates == pytest.approx([flat, worst], rel=3e-3)


def test_the_worked_rates_of_ageing_and_the_curves_bracket():
    lives = 50 / 1.2, 60 / 1.1, 60 / 0.99
    assert [health.ageing_rate(life) for life in lives] == pytest.approx([0.05755, 0.04396, 0.03957], abs=1e-5)
    brackets = [health.failures_per_year(score, 1) for score in (4, 5.5, 7, 10)]
    assert brackets == pytest.approx([28.500, 60.464, 110.98, 285.01], rel=5e-5)


@pytest.mark.parametrize(
    ("level", "test", "expected"),
    [
        ("HV", (10, 0.1, 60), (1, 0.5)),
        ("HV", (20, 0.2, 60), (1.2, 0.5)),
        ("HV", (45, 0.4, 60), (1.4, 5.5)),
        ("EHV", (25, 0.08, 55), (1, 0.5)),
        ("132 kV", (25, 0.08, 55), (1.1, 0.5)),
    ],
)
def test_oil_is_judged_by_the_voltage(level, test, expected):
    """The weighted sums are 250, 660, 1,640, 160 and 730."""
    assert health_factors.oil(level, *test) == expected


def test_one_gas_that_passes_its_first_edge_is_no_steep_rise():
    assert [health_factors.gas("EHV", total, 0).factor for total in (0, 60, 120, 240)] == [1, 1, 1.2, 1.5]

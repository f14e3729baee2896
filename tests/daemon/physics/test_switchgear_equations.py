import numpy as np
import pytest
from CoolProp.CoolProp import PropsSI
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from agewatch.physics import sf6, switch_ageing, weibull


@pytest.mark.parametrize(
    ("new", "compressed", "lost", "printed_pct"),
    [
        (2.46, 2.0, 0.33, 71.7),
        (3.58, 2.65, 0.48, 51.6),
        (3.16, 2.4, 0.55, 72.4),
        (5.71, 4.5, 0.63, 52.1),
        (5.72, 4.5, 0.88, 72.1),
    ],
)
def test_compression_sets_are_those_of_the_papers_table_5(new, compressed, lost, printed_pct):
    assert round(100 * switch_ageing.compression_set(new, compressed, new - lost), 1) == printed_pct


def test_leak_allowances_are_those_of_the_papers_table_3():
    table = {50: 3, 40: 3, 20: 1, -5: 3, -10: 3, -15: 3, -25: 3, -40: 3, -50: 6}
    assert {c: switch_ageing.leak_allowance_factor(c) for c in table} == table


@given(st.floats(0.01, 40), st.floats(0.5, 5), st.floats(0.001, 0.9))
def test_weibull_agrees_with_scipy(age, shape, share):
    scale = weibull.scale_for(20, shape, share)
    peer = stats.weibull_min(shape, scale=scale)
    assert peer.ppf(share) == pytest.approx(20)
    assert weibull.failure_probability(age, shape, scale) == pytest.approx(peer.cdf(age))
    assert weibull.hazard(age, shape, scale) == pytest.approx(np.exp(peer.logpdf(age) - peer.logsf(age)))


@given(st.floats(0.5, 5), st.floats(0.01, 0.5), st.floats(0.5, 0.999), st.integers(1, 500))
def test_a_design_that_only_just_has_the_life_passes_as_seldom_as_the_confidence_says(shape, share, confidence, count):
    time = weibull.zero_failure_time(20, shape, share, confidence, count)
    peer = stats.weibull_min(shape, scale=20 / stats.weibull_min(shape).ppf(share))
    assert peer.sf(time) ** count == pytest.approx(1 - confidence)
    assert weibull.zero_failure_samples(20, shape, share, confidence, time) == count
    assert weibull.zero_failure_samples(20, shape, share, confidence, time * 0.9999) == count + 1


@pytest.mark.parametrize(("temperatures", "most_kpa", "within"), [((-25, 60), 800, 3e-4), ((-49, 120), 1500, 5e-4)])
def test_pressure_at_20_c_agrees_with_coolprop_throughout_the_gas_phase(temperatures, most_kpa, within):
    for gas_c in np.linspace(*temperatures, 18):
        dew_kpa = PropsSI("P", "T", min(gas_c, 45) + 273.15, "Q", 1, "SF6") / 1000
        pressures = np.linspace(50, min(most_kpa, 0.999 * dew_kpa), 16)
        density = PropsSI("D", "T", gas_c + 273.15, "P", pressures * 1000, "SF6")
        expected = PropsSI("P", "T", 293.15, "D", density, "SF6") / 1000
        assert sf6.pressure(sf6.density(pressures, gas_c), 20) == pytest.approx(expected, rel=within)


def test_vapour_pressure_agrees_with_coolprop():
    gas_c = np.linspace(-49, 45, 48)
    assert sf6.vapour_pressure(gas_c) == pytest.approx(
        PropsSI("P", "T", gas_c + 273.15, "Q", 1, "SF6") / 1000, rel=5e-4
    )

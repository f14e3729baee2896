import math

import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from agewatch.ledger.replay import Progress, advance, decode_progress, encode_progress, report
from agewatch_drivers.readings import Series
from agewatch_drivers.settings import SettingError
from tests.harness import DAY, HOUR, T0, fold, model_of

YEAR = 365 * DAY
NEOPRENE = 'kind = "cable"\nmaterial = "neoprene"\n'
INSULATION = "[assets.a.insulation]\nactivation_energy_ev = 1.2\nreference_c = 90\nlife_years = 2\n"
CURVES = """elongation_curve = [[0, 400], [20, 300], [30, 200], [60, 50]]
indenter_curve = [[0, 10.1], [10, 9.9], [20, 10], [40, 14], [60, 22]]
"""
# Kim, Jeong and Hong, Table 1.
KORI_C, KORI_DAYS = (30, 25, 30, 38, 30, 35, 25), (148, 46, 84, 22, 7, 58, 30)


def steps(temperatures, days):
    times = T0 + np.cumsum([0, *days]) * DAY
    return times, [*temperatures, temperatures[-1]], [*times[1:], 0]


def rate(temperature_c, reference_c=30, energy_ev=94.39 / 96.48533):
    """The law in its other form, with Boltzmann's constant."""
    return math.exp(energy_ev / 8.617333e-5 * (1 / (reference_c + 273.15) - 1 / (temperature_c + 273.15)))


def test_kori_cycle_ages_more_than_its_mean_says():
    found, _ = fold(model_of(NEOPRENE), temperature_c=steps(KORI_C, KORI_DAYS))
    aged_h = sum(24 * days * rate(c) for c, days in zip(KORI_C, KORI_DAYS, strict=True))
    assert round(found["aged_h"]) == round(aged_h) == 10_648
    assert (found["observed_h"], found["unobserved_h"]) == (9480, 0)
    assert found["mean_c"] == pytest.approx(30.2177, abs=1e-4)
    assert 9480 * rate(found["effective_c"]) == pytest.approx(aged_h)
    assert found["mean_understates_pct"] == pytest.approx(100 * (1 - 89.3 / 97.6), abs=0.05)
    assert found["life_used_pct"] == pytest.approx(100 * aged_h / 262_800)
    assert found["remaining_life_years"] == pytest.approx((262_800 - aged_h) / (aged_h / 9480) / 8760)
    assert found["end_of_life_at"].startswith("2052-09")


def test_named_material_keeps_its_life_at_another_reference():
    at_30, at_50 = (
        fold(model_of(NEOPRENE + extra), temperature_c=steps([40], [100]))[0] for extra in ("", "reference_c = 50")
    )
    assert at_50["aged_h"] == pytest.approx(2400 * rate(40, 50))
    assert at_50["remaining_life_years"] == pytest.approx(at_30["remaining_life_years"])


@pytest.mark.parametrize(
    "start", ["years_in_service = 10", "in_service_since = 2016-01-04", f"initial_aged_h = {87600 * rate(35)}"]
)
def test_earlier_service_counts_for_both_layers(start):
    found, _ = fold(model_of(f"{NEOPRENE}{start}\n{INSULATION}"), temperature_c=steps([35], [365]))
    assert found["aged_h"] == pytest.approx(8760 * rate(35))
    assert found["equivalent_age_years"] == pytest.approx(11 * rate(35))
    assert found["remaining_life_years"] == pytest.approx(30 / rate(35) - 11, rel=1e-5)
    assert found["layers"]["insulation"]["equivalent_age_years"] == pytest.approx(11 * rate(35, 90, 1.2), rel=1e-5)


def test_years_in_service_give_no_figure_before_there_is_a_duty():
    model = model_of(NEOPRENE + "years_in_service = 25")
    found, _ = fold(model, temperature_c=([T0], [30]))
    assert found["life_used_pct"] is found["remaining_life_years"] is None
    assert model.wear(found) == []


def test_layer_that_ends_first_governs():
    model = model_of(NEOPRENE + "life_years = 3000\n" + INSULATION)
    cool, hot = (fold(model, temperature_c=steps([c], [10])) for c in (-10, 80))
    assert (cool[0]["governed_by"], hot[0]["governed_by"]) == ("jacket", "insulation")
    found, (rows,) = hot
    assert found["life_used_pct"] == pytest.approx(100 * 10 / 365 * rate(80, 90, 1.2) / 2)
    assert rows.fields["life_used_pct"][-1] == found["life_used_pct"]
    assert found["aged_h"] == pytest.approx(240 * rate(80), rel=1e-5)
    assert [part.part for part in model.wear(found)] == ["jacket", "insulation"]
    assert model.tables(found)[0].header == ["", "Jacket", "Insulation"]


def test_spent_life_is_dated_in_the_past_and_centuries_are_not_dated():
    spent, _ = fold(model_of(NEOPRENE + "years_in_service = 34"), temperature_c=steps([30], [365]))
    assert (spent["remaining_life_years"], spent["end_of_life_at"][:7]) == (0, "2022-01")
    cold, _ = fold(model_of(NEOPRENE), temperature_c=steps([-60], [365]))
    assert cold["remaining_life_years"] > 1e6
    assert cold["end_of_life_at"] is None


def test_dump_and_not_the_last_live_reading_fills_a_gap():
    readings = [T0, T0 + DAY, T0 + 100 * DAY], [30, 45, 30], [T0 + 100 * DAY, 0, 0]
    found, _ = fold(model_of(NEOPRENE), temperature_c=readings)
    assert found["aged_h"] == pytest.approx(2398 + 2 * rate(45))


def test_limits_take_a_stove_and_refuse_a_broken_sensor():
    found, _ = fold(model_of(NEOPRENE), temperature_c=(T0 + np.arange(4) * HOUR, [127.5, -270, 850, 20]))
    assert (found["readings"], found["quarantined_by_reason"]) == (2, {"out_of_range": 2})


def test_measured_age_stands_beside_the_calculated_age_of_its_day():
    model = model_of(NEOPRENE + CURVES + "years_in_service = 20")
    found, _ = fold(
        model, temperature_c=steps([30], [730]), elongation_pct=([T0 + YEAR], [250]), indenter_n_mm=([T0], [10.4])
    )
    ages = [(test["measured_age_years"], test["calculated_age_years"]) for test in found["condition"].values()]
    assert ages == [pytest.approx((25, 21)), pytest.approx((22, 20))]
    assert found["remaining_life_years"] == pytest.approx(8)
    assert sum("puts the jacket at" in note for note in found["notes"]) == 1


@pytest.mark.parametrize(
    ("extra", "value", "shown"),
    [
        (CURVES, 9.95, "uninformative"),
        (CURVES + "years_in_service = 40", 10, "uninformative"),
        (CURVES, 18, "50.0 years"),
        (CURVES, 30, "at least 60.0 years"),
        ("years_in_service = 19", 18, "uninformative"),
        ("years_in_service = 21", 18, "needs a curve"),
        ("years_in_service = 21\nreference_c = 60", 18, "needs a curve"),
    ],
)
def test_indenter_is_uninformative_below_twenty_equivalent_years(extra, value, shown):
    model = model_of(NEOPRENE + extra)
    found, _ = fold(model, temperature_c=steps([30], [10]), indenter_n_mm=([T0 + DAY], [value]))
    assert model.tables(found)[0].rows[0][3] == shown
    assert any("uninformative" in note for note in found["notes"]) == (shown == "uninformative")


def test_old_test_result_does_not_count_the_years_in_service_twice():
    model = model_of(NEOPRENE + CURVES + "years_in_service = 20")
    found, _ = fold(model, temperature_c=steps([30], [365]), elongation_pct=([T0 - 15 * YEAR], [380]))
    assert found["unobserved_h"] == 0
    assert found["equivalent_age_years"] == pytest.approx(21)
    assert found["condition"]["elongation"]["calculated_age_years"] == pytest.approx(5)


def test_test_result_long_after_the_temperatures_says_what_it_adds():
    found, _ = fold(model_of(NEOPRENE), temperature_c=steps([30], [365]), elongation_pct=([T0 + 3 * YEAR], [380]))
    assert found["unobserved_h"] == 2 * 8760 - 2
    assert found["condition"]["elongation"]["calculated_age_years"] == pytest.approx(3)
    assert any("730 days from the last temperature" in note for note in found["notes"])


@given(
    st.lists(
        st.tuples(
            st.integers(1, 300),
            st.sampled_from(["temperature_c", "temperature_c", "elongation_pct", "indenter_n_mm"]),
            st.floats(-80, 260) | st.just(math.nan),
            st.integers(0, 600),
        ),
        min_size=1,
        max_size=25,
    )
)
def test_folding_reading_by_reading_gives_what_one_step_gives(readings):
    model = model_of(NEOPRENE + CURVES + "in_service_since = 2010-01-01\n" + INSULATION)
    progress, columns, time_us = Progress(model.state_type()), {}, T0
    for minutes, channel, value, vouched in readings:
        time_us += minutes * HOUR // 60
        row = time_us, value, time_us + vouched * HOUR // 60
        columns.setdefault(channel, []).append(row)
        progress = advance(model, progress, {channel: Series.of(*zip(row))})[0]
        progress = decode_progress(model, memoryview(encode_progress(progress)))
    whole, _ = fold(model, **{channel: list(zip(*rows, strict=True)) for channel, rows in columns.items()})
    pieces = report(model, progress)
    assert msgspec.json.decode(msgspec.json.encode(whole)) == whole
    for key in ("aged_h", "observed_h", "unobserved_h", "mean_c", "effective_c", "life_used_pct"):
        assert pieces[key] == pytest.approx(whole[key])
    for name, test in whole["condition"].items():
        assert pieces["condition"][name] == pytest.approx(test)
    assert whole["mean_c"] is None or whole["effective_c"] >= whole["mean_c"] - 1e-9


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ('kind = "cable"', "activation_energy_kj_mol is missing"),
        ('kind = "cable"\nactivation_energy_ev = 1\nreference_c = 0', "life_years is missing"),
        (NEOPRENE + "activation_energy_kj_mol = 0.98", "activation_energy_kj_mol"),
        (NEOPRENE + "activation_energy_kj_mol = 94\nactivation_energy_ev = 1", "Keep one"),
        (NEOPRENE + "initial_aged_h = 0\nyears_in_service = 3", "Keep one"),
        (NEOPRENE + "elongation_curve = [[0, 300], [10, 310]]", "must fall"),
        (NEOPRENE + "elongation_curve = []", "two or more"),
        (NEOPRENE + "indenter_curve = [[0, 10], [15, 11]]", "beyond 20 years"),
        (NEOPRENE + "limits.temperature_c.min = -300", "-200 or more"),
        (NEOPRENE + "[assets.a.insulation]\nlife_years = 40", "insulation.activation_energy_kj_mol is missing"),
        ('kind = "cable"\nmaterial = "pvc"', "neoprene"),
    ],
)
def test_settings_that_cannot_work_are_refused_with_the_mend(table, words):
    with pytest.raises(SettingError) as refusal:
        model_of(table)
    assert words in f"{refusal.value.key} {refusal.value}"
